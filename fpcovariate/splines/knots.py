"""Where knots go."""

import numpy as np

from fpcovariate.arrays import Array


def spread_nodes(values: Array, count: int) -> Array:
    """About `count` ascending points that cover `values` and crowd where they do.

    With no more than `count` distinct values, these are returned. Otherwise the points are
    quantiles of an even mixture of the sample's bulk and a uniform law on it, and up to two
    more on each side for wild outliers.
    """
    distinct, repeats = np.unique(values, return_counts=True)
    if len(distinct) <= count:
        return distinct if len(distinct) > 1 else np.array(bulk(values))
    low, high = bulk(values)
    tame = (distinct >= low) & (distinct <= high)
    ranks = np.cumsum(repeats[tame]) - repeats[tame] / 2
    position = (ranks - ranks[0]) / (ranks[-1] - ranks[0]) + (distinct[tame] - low) / (high - low)
    nodes = np.interp(np.linspace(0, 2, count), position, distinct[tame])
    sides = distinct[distinct < low][::-1], distinct[distinct > high]
    wild = [side[[len(side) // 2, -1]] for side in sides if len(side)]
    return np.unique(np.concatenate([nodes, *wild]))


def bulk(values: Array) -> tuple[float, float]:
    """The range of `values` once wild outliers are set aside.

    A value is wild if it lies beyond the central 98% by more than half that stretch's width.
    """
    ordered = np.sort(values)
    if ordered[0] == ordered[-1]:
        # A resample can hold one value alone, and a basis needs two ends.
        return float(ordered[0]), float(ordered[0]) + 1e-6
    tail = int(np.ceil(0.01 * len(ordered)))
    inner_low, inner_high = ordered[tail], ordered[-1 - tail]
    if inner_high > inner_low:
        reach = (inner_high - inner_low) / 2
        ordered = ordered[(ordered >= inner_low - reach) & (ordered <= inner_high + reach)]
    return float(ordered[0]), float(ordered[-1])


def squeeze(values: Array, low: float, high: float) -> Array:
    """The identity on [low, high], continued outside by a slow monotone map."""
    if not len(values) or low <= values.min() <= values.max() <= high:
        return values
    inside = np.clip(values, low, high)
    excess = (values - inside) / (high - low)
    return inside + (high - low) * np.sign(excess) * np.log1p(np.log1p(np.abs(excess)))
