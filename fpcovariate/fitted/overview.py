"""What the summary needs from the data. It is found on first request, and outlives the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtri

from fpcovariate.arrays import Array
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.sweep import FEW_VALUES
from fpcovariate.inputs.sample import Sample
from fpcovariate.model.families import FOR_BINARY
from fpcovariate.model.process import Process
from fpcovariate.quadrature import uniform_rule
from fpcovariate.records import SubjectRecords
from fpcovariate.solver.conditional import condition, noise_of, size_of


@dataclass(frozen=True)
class Group:
    """The visits at one level of a covariate.

    `last` is the internal time of its median subject's last visit, `total` the sum of a discrete
    response, and `trials` that of the binomial trials, or the number of visits.
    """

    covariate: str
    level: str
    subjects: int
    visits: int
    last: float
    total: float
    trials: float


@dataclass(frozen=True)
class Overview:
    """It names no subject. Times and variances are on the internal scales.

    Attributes
    ----------
    variances
        Of the components, the remainder and the noise, averaged over the visits.
    shared
        That of the groups' curves, likewise.
    gap
        The median time between a subject's successive visits.
    no_events, all_events
        The first and last time of each stretch where a discrete response is always at one end.
    binary, below_zero
        Whether a response fitted as continuous is 0 or 1; and if it could be a count, the share
        of visits whose 95% interval, given the subject's other visits, holds negative counts.
    dispersion
        The mean square of a discrete response's quantile residuals. It is one if the counts vary
        as their family says, and less if they are under-dispersed.
    """

    groups: tuple[Group, ...]
    variances: tuple[float, ...]
    gap: float
    no_events: tuple[tuple[float, ...], ...] = ()
    all_events: tuple[tuple[float, ...], ...] = ()
    binary: bool = False
    below_zero: float = 0.0
    dispersion: float = 1.0
    shared: float | None = None


def overview(model: FittedModel) -> Overview | None:
    """None for a model that release 0.1.0 saved without its data."""
    if model.training is None and "overview" not in model.cache:
        return None
    return model.remember("overview", lambda: _with_groups(model, _overview(model)))


def _with_groups(model: FittedModel, found: Overview) -> Overview:
    if not model.design.parsed.group:
        return found
    some = model.require_data("The summary").sample.records.sample(5_000, model.settings.seed)
    variances = model.process.level(shared=True).variances(some)
    return replace(found, shared=float(sum(values.mean() for values in variances.values())))


def _overview(model: FittedModel) -> Overview:
    sample, process = model.require_data("The summary").sample, model.process
    records, family = sample.records, process.family
    # Enough subjects for a share of the variance to about a per cent.
    some = records.sample(5_000, model.settings.seed)
    by_term = {name: values.mean() for name, values in process.variances(some).items()}
    noise = 0.0 if family.discrete else family.variance(0 * some.time, noise_of(process, some))
    parts = by_term["components"], by_term.get("remainder", 0), np.mean(noise)
    variances = tuple(map(float, parts))
    steps = np.diff(records.time)[np.diff(records.subject) == 0]
    shared = tuple(_groups(model, sample)), variances, float(np.median(steps[steps > 0]))
    if family.discrete:
        failures = size_of(process, records) - records.response
        saturated = _stretches(records, failures) if family.bounded else ()
        dispersion = _dispersion(process, some, model.settings.seed)
        empty = _stretches(records, records.response)
        return Overview(*shared, empty, saturated, dispersion=dispersion)
    values = model.to_response(records.response)
    if values.min() < -1e-6 or np.abs(values - values.round()).max() > 1e-6:
        return Overview(*shared)
    given = condition(process, some).cavities
    lower = given.mean - 1.96 * np.sqrt(given.variance + noise)
    below = float(np.mean(model.to_response(lower) < -0.5))
    return Overview(*shared, binary=bool(values.max() < 1.5), below_zero=below)


def _dispersion(process: Process, records: SubjectRecords, seed: int) -> float:
    """Each residual is averaged over its count's own chance, so that nothing is drawn."""
    # Ten thousand rows give it to one or two per cent.
    some = records.sample(1 + 10_000 * records.n_subjects // records.n_rows, seed)
    given, (shares, weights) = condition(process, some).cavities, uniform_rule(24)
    scores = process.family.normal_scores(
        some.response, given.mean, given.variance, size_of(process, some), shares[:, None]
    )
    return float(np.mean(weights @ scores**2))


def dispersion_note(model: FittedModel, found: Overview) -> str | None:
    """The summary's note if counts are under-dispersed: by a fifth, and by more than chance."""
    # Each residual is given the subject's other rows, so two rows can be worth only one.
    freedom = model.facts.nobs / 2
    if found.dispersion >= min(0.8, chdtri(freedom, 0.999) / freedom):
        return None
    family = model.process.family
    remedy = "Check that `trials` is right, or fit the proportion as a measurement."
    if not family.bounded:
        remedy = (
            f'If they have a greatest possible value, use family="{FOR_BINARY}" with `trials`. '
            "Otherwise fit them as measurements."
        )
    return (
        f"The counts in `{model.design.response_name}` vary less than the {family.title} family "
        f"allows: their residuals have {found.dispersion:.0%} of the variance that it expects. So "
        f"prediction intervals and centiles are too wide, and z-scores too near zero. {remedy}"
    )


def _groups(model: FittedModel, sample: Sample) -> Iterator[Group]:
    records, discrete = sample.records, model.process.family.discrete
    last = records.time[records.offsets[1:] - 1]
    for variable in model.design.variables:
        name, values = variable.name, sample.variables.get(variable.name)
        clock = model.design.clocks.get(name)
        if values is None or (variable.levels is None and clock and clock.kind != "number"):
            continue
        levels = pd.Index(variable.levels or np.unique(values))
        if variable.levels is None and len(levels) > FEW_VALUES:
            continue
        codes = levels.get_indexer(values)
        rows = pd.DataFrame(
            {
                "level": codes if variable.changes else codes[records.subject],
                "subject": records.subject,
                "total": records.response * discrete,
                "trials": 1.0 if records.trials is None else records.trials,
            }
        )
        for code, own in rows.groupby("level"):
            level, subjects = levels[code], own["subject"].unique()
            label = f"{level:.12g}" if isinstance(level, float) else str(level)
            figures = np.median(last[subjects]), own["total"].sum(), own["trials"].sum()
            yield Group(name, label, len(subjects), len(own), *map(float, figures))


def _stretches(records: SubjectRecords, events: Array) -> tuple[tuple[float, ...], ...]:
    """The ends of the long runs of times at which nobody has an event.

    A long run has at least ten visits. It holds a tenth of all visits, or one so long would arise
    by chance in only 5% of studies.
    """
    times = records.distinct_times
    place = np.searchsorted(times, records.time)
    edges = np.diff(np.bincount(place, events) == 0, prepend=False, append=False)
    starts, stops = np.flatnonzero(edges).reshape(-1, 2).T
    before = np.append(0, np.cumsum(np.bincount(place)))
    visits, rate = before[stops] - before[starts], np.mean(events > 0)
    unlikely = len(starts) * (1 - rate) ** visits < 0.05
    long = (visits >= 10) & (unlikely | (visits >= 0.1 * records.n_rows))
    return tuple(zip(times[starts[long]].tolist(), times[stops[long] - 1].tolist(), strict=True))
