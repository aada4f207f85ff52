"""The paper's noise variance: the smoothed variance less the covariance's diagonal."""

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.steps import Steps, covariate_nodes
from fpcovariate.quadrature import trapezoid_weights
from fpcovariate.records import SubjectRecords
from fpcovariate.splines.knots import bulk
from fpcovariate.splines.surfaces import Surface

# As a share of the response's variance. Below it, scores chase the errors in the eigenfunctions.
NOISE_FLOOR = 0.005


def diagonal_noise(
    steps: Steps, residuals: SubjectRecords, diagonal: Array, nodes: Array | None
) -> tuple[float, tuple[str, ...]]:
    """Equation 2.7 before any floor, and its warnings; `diagonal` is Γ(t, t, z), (grid, nodes).

    V takes the covariance's bandwidth unless it is given one, so their biases partly cancel.
    """
    squares = residuals.with_response(residuals.response**2)
    excess = steps.rows("var", squares, nodes, steps.smoothers["cov"].bandwidth) - diagonal
    estimate = _central_average(steps.settings.times, excess, residuals, nodes)
    if steps.settings.noise == "likelihood" or estimate >= NOISE_FLOOR:
        return estimate, ()
    return estimate, (
        f"The diagonal estimate of the noise variance is {estimate:.2%} of the response's "
        f'variance, and was raised to {NOISE_FLOOR:.1%}. noise="likelihood" needs no such floor.',
    )


def varying_noise(
    steps: Steps, residuals: SubjectRecords, diagonal: Array, nodes: Array | None
) -> tuple[Surface, float, tuple[str, ...]]:
    """log σ²(t, z) of section 2.2.1, then equation 2.7's average of it, and warnings."""
    grid = steps.settings.times
    nodes = covariate_nodes(residuals) if nodes is None else nodes
    excess = steps.rows("var", residuals.with_response(residuals.response**2), nodes) - diagonal
    estimate = _central_average(grid, excess, residuals, nodes)
    # A difference of two estimates dips near zero by chance, and such rows would rule the scores.
    floor = max(NOISE_FLOOR, 0.1 * float(np.maximum(excess, 0).mean()))
    surface = Surface.through(grid, np.log(np.maximum(excess, floor))[:, :, None], nodes)
    raised = float((excess < floor).mean())
    message = (
        f"The varying noise variance was raised to {floor:.1%} of the response's variance on "
        f'{raised:.0%} of its surface. If the noise is about constant, use noise="likelihood".'
    )
    return surface, estimate, (message,) if raised else ()


def _central_average(
    grid: Array, values: Array, records: SubjectRecords, nodes: Array | None
) -> float:
    """The average of (grid, nodes) `values` over the central half of time and the bulk of z."""
    in_z = np.ones(1)
    if nodes is not None:
        in_z = trapezoid_weights(np.clip(nodes, *bulk(records.covariates[:, 0])))
    central = np.union1d([0.25, 0.75], grid[(grid > 0.25) & (grid < 0.75)])
    in_time = np.interp(central, grid, values @ in_z / in_z.sum())
    return float(2 * trapezoid_weights(central) @ in_time)
