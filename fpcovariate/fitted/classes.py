"""A fit's hidden classes: who is in which, and the model within them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fpcovariate.arrays import Array
from fpcovariate.engines.classes.caveats import caveats
from fpcovariate.engines.classes.estimator import find_classes
from fpcovariate.fitted.model import FittedModel, Training
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.membership import drawn, membership

_NOTE = (
    "Subjects' predictions, centiles, the log-likelihood, AIC and BIC are those of the mixture. "
    "Means, effects, components, scores and variances describe the whole population, so they "
    "include the differences between its classes."
)


def with_classes(model: FittedModel) -> FittedModel:
    """The one-class fit, with the classes that its settings ask for."""
    whole, records = model.process, model.require_data("`n_classes`").sample.records
    mixture, tried = find_classes(whole, records, model.settings)
    facts = replace(model.facts, solutions=tried)
    if mixture is None:
        return replace(model, facts=facts)
    own = next(own for own in tried if len(own.members) == mixture.size)
    facts = replace(facts, llf=model.llf + own.llf - tried[0].llf, notes=(*facts.notes, _NOTE))
    diagnostics = replace(
        whole.diagnostics,
        converged=whole.diagnostics.converged and mixture.within.diagnostics.converged,
        warnings=(*whole.diagnostics.warnings, *caveats(mixture, own, records)),
    )
    whole = replace(whole, projection=None, diagnostics=diagnostics)
    return replace(model, process=whole, facts=facts, mixture=mixture)


def class_chances(model: FittedModel, records: SubjectRecords | None = None) -> Array:
    """(subjects, classes), by default for the training subjects. An ordinary fit has one class."""
    if records is None:
        own = model.require_data("Each subject's class").sample.records
        return model.remember("chances", lambda: class_chances(model, own))
    if model.mixture is None:
        return np.ones((records.n_subjects, 1))
    return membership(model.mixture, records)[0]


def chance_table(chances: Array, ids: pd.Index) -> pd.DataFrame:
    numbers = pd.Index(1 + np.arange(chances.shape[1]), name="class")
    return pd.DataFrame(chances, ids, numbers, copy=True)


def within(model: FittedModel) -> FittedModel:
    """The ordinary model of subjects whose class is given.

    Each training subject is in a class drawn with its chances, so that its residuals are those of
    a known class. The likeliest class would make them too small.
    """
    if (mixture := model.mixture) is None:
        return model

    def assigned() -> Training:
        sample, seed = model.require_data("The classes").sample, model.settings.seed
        order = sample.records.shuffled(seed)
        classes = drawn(class_chances(model)[order], np.random.default_rng([seed, 1]))
        records = mixture.given(sample.records, classes[np.argsort(order)])
        return Training(replace(sample, records=records))

    training = model.training and model.remember("assigned", assigned)
    cache = model.cache.setdefault("within", {})
    return FittedModel(
        model.design, model.settings, mixture.within, model.facts, training, cache, marginal=False
    )
