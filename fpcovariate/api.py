"""`cafpca`: validate, read the data, dispatch, wrap."""

from collections.abc import Mapping
from typing import Any

from fpcovariate import options
from fpcovariate.engines.auto import choose
from fpcovariate.engines.kernel.poor_fit import with_fit_warning
from fpcovariate.engines.registry import UNADJUSTED, estimate
from fpcovariate.errors import one_of, warn
from fpcovariate.fitted.classes import with_classes
from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.responses import NOT_CONVERGED, FittedResponses
from fpcovariate.inference.groups.caveats import design_warnings
from fpcovariate.inference.subjects.gross_values import warn_of_gross_values
from fpcovariate.inputs.design import Design
from fpcovariate.inputs.formula import Formula, parse
from fpcovariate.inputs.prepare import prepare
from fpcovariate.inputs.responses import by_response, naming, prepare_responses
from fpcovariate.inputs.sample import Sample
from fpcovariate.inputs.visits import check_visits
from fpcovariate.parallel import single_threaded_blas
from fpcovariate.results.multivariate import MultivariateResults
from fpcovariate.results.results import FPCAResults
from fpcovariate.settings import Settings


def cafpca(
    formula: str,
    data: Any,
    method: str | None = None,
    *,
    engine: str | None = None,
    n_components: str | int | float | None = None,
    n_classes: int | str | None = None,
    bandwidth: Mapping[str, Any] | None = None,
    kernel: str = "epanechnikov",
    degree: int = 1,
    noise: str = "likelihood",
    remainder: bool | None = None,
    family: Any = "gaussian",
    link: Any = None,
    trials: Any = None,
    weights: Any = None,
    grid: int = 51,
    domain: tuple[Any, Any] | None = None,
    missing: str = "drop",
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> FPCAResults | Any:
    """Fit a covariate-adjusted functional principal component analysis.

    Parameters
    ----------
    formula : str
        ``response ~ s(time) + covariates | subject``. ``s(t) + s(z)`` is one joint surface
        μ(t, z), not a sum of two curves. ``visit(time)`` gives a trial's mixed model for repeated
        measures, and ``const(x)`` an effect that does not change with time. ``y1 + y2 ~ …``
        fits several responses together, and each may be missing in any row. `family`, `link`,
        `trials` and `weights` may then be mappings by response.
    data : DataFrame
        One row a visit: a pandas or Polars frame, or an Arrow table. It is never changed.
    method : str, optional
        In any letter case: "uFPCA" (no adjustment), "mFPCA" (the mean depends on the
        covariates), "fFPCA" (so does the covariance), "eFPCA" (the mean and the eigenvalues
        do), "rFPCA" or "gFPCA" (unadjusted reduced-rank models), or "auto" (chosen by
        held-out error). The default is mFPCA with a covariate, else uFPCA.
    engine : {"kernel", "likelihood"}, optional
        The paper's local smoothers, or a penalised spline likelihood. The default is
        "likelihood", unless another option belongs to the kernel engine alone.
    n_components : str, int or float, optional
        By default BIC chooses how many components are reported, and the likelihood engine
        predicts with its whole model. Any other value cuts predictions to the mean and K
        components: "bic", "aic", "bic_conditional" or "aic_conditional"; K itself; or a fraction
        of variance explained.
    n_classes : int or "bic", optional
        Hidden classes of subjects, each with its own mean curve: their number, up to 10, or "bic"
        to try one, two and so on until two in a row fail to lower BIC. The covariates' effects
        and the covariance are shared. Predictions mix the classes, and are not cut to K components.
    bandwidth : dict, optional
        Kernel engine. Any of "mean", "cov" and "var", each a number (time) or a (time,
        covariate) pair in the data's units. What is not given is cross-validated.
    kernel : {"epanechnikov", "gaussian", "quartic", "uniform"}
        Kernel engine.
    degree : {1, 0}
        Kernel engine: local linear, or Nadaraya–Watson.
    noise : {"likelihood", "constant", "diagonal", "varying"}
        "likelihood" is a smooth function of time and covariates on the likelihood engine, and one
        number on the kernel engine. "constant" is one number. The kernel engine also has the
        paper's equation 2.7, "diagonal", and a smoothed σ²(t, z), "varying".
    remainder : bool, optional
        Whether subjects also have short-lived departures from their components. By default the
        likelihood engine fits them where the data support them.
    family : str or statsmodels family
        "gaussian", "t" (for outliers), "poisson", "negativebinomial" or "binomial".
    link : {"log", "sqrt", "logit", "probit", "identity"}, optional
        By default counts take "log", or "sqrt" if that fits clearly better, and the binomial
        takes "logit".
    trials, weights : str, optional
        The columns that hold a binomial row's trials, and each row's relative weight: its
        precision, or for counts and binary responses its multiplier of the log-likelihood.
    grid : int
        The number of equally spaced times at which functions are computed and reported.
    domain : (low, high), optional
        The time interval. The default is the observed range.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or are an error.
    seed : int
        Seeds the folds, the starts of classes and all resampling.
    n_jobs : int
        Workers for ``method="auto"``, the starts of classes and resampling; -1 uses all cores.
    progress : bool, optional
        By default long work shows a bar, in a terminal or notebook only.

    Returns
    -------
    FPCAResults
        Or with several responses, `MultivariateResults`.

    Raises
    ------
    FPCAError
        For input that cannot be used, or an option that does not apply to the engine.

    References
    ----------
    Jiang, C.-R. and Wang, J.-L. (2010). Covariate adjusted functional principal components
    analysis for longitudinal data. *The Annals of Statistics* 38.

    Examples
    --------
    >>> from fpcovariate import cafpca, datasets
    >>> simulated = datasets.simulate(n_subjects=100, seed=0)
    >>> fit = cafpca("y ~ s(t) + s(z) | id", simulated.data, n_components=2)
    >>> fit.method, fit.scores.shape
    ('mFPCA', (100, 2))
    """
    parsed = parse(formula)
    families = by_response(parsed, "family", family, "gaussian")
    asked = [
        options.requested(
            method,
            engine,
            n_components=n_components,
            n_classes=n_classes,
            kernel=kernel,
            degree=degree,
            noise=noise,
            remainder=remainder,
            family=own_family,
            link=own_link,
            grid=grid,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        for own_family, own_link in zip(families, by_response(parsed, "link", link), strict=True)
    ]
    missing = one_of("missing", missing, ["drop", "raise"])
    inputs: dict[str, Any] = {
        "missing": missing,
        "domain": domain,
        "trials": trials,
        "weights": weights,
    }
    if parsed.parts:
        return MultivariateResults(_fit_together(parsed, data, asked, bandwidth, inputs))
    design, sample = prepare(formula, data, family=asked[0].family, **inputs)
    model = _fit(design, sample, asked[0], bandwidth)
    _warn_about(model)
    return FPCAResults(model)


def _fit(design: Design, sample: Sample, asked: Settings, bandwidth: Any) -> FittedModel:
    candidates = options.candidates(asked, bandwidth, design)
    with single_threaded_blas():
        if candidates[0].scheduled:
            check_visits(design, sample, candidates[0].method not in UNADJUSTED)
        if asked.method == "auto":
            settings, process, comparison = choose(sample.records, candidates)
        else:
            settings, comparison = candidates[0], ()
            process = estimate(sample.records, settings)
            if settings.engine == "kernel":
                process = with_fit_warning(process, sample.records, settings)
        model = FittedModel.assemble(design, settings, process, sample, comparison)
        return with_classes(model) if settings.seeks_classes else model


def _warn_about(model: FittedModel, opening: str = "") -> None:
    warn_of_gross_values(model)
    for message in (*design_warnings(model), *model.process.diagnostics.warnings):
        warn(opening + message)


def _fit_together(
    formula: Formula, data: Any, asked: list[Settings], bandwidth: Any, inputs: dict[str, Any]
) -> FittedResponses:
    from fpcovariate.engines.likelihood.joint import fit_joint

    options.check_for_responses(asked[0], bandwidth, formula)
    prepared, rows = prepare_responses(formula, data, [own.family for own in asked], **inputs)
    alone = []
    for (design, sample), settings in zip(prepared, asked, strict=True):
        with naming(design.response_name):
            alone.append(_fit(design, sample, settings, bandwidth))
        _warn_about(alone[-1], f"For `{design.response_name}`: ")
    with single_threaded_blas():
        joint = fit_joint(tuple(model.process for model in alone), rows.records, asked[0].seed)
    if not joint.converged:
        warn(NOT_CONVERGED)
    return FittedResponses.of(formula, alone, joint, rows)
