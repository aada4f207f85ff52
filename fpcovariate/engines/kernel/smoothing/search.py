"""The search for the bandwidth with the least cross-validation score."""

from collections.abc import Callable, Sequence

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.engines.kernel.smoothing.local import Bandwidth


def candidates(least: float, most: float) -> Array:
    """Bandwidths from `least` up to about `most`, each exactly double the last but one.

    A thin window's doubled bandwidth is then another candidate, whose fit may be at hand.
    """
    steps = np.arange(max(1, int(2 * np.log2(most / least) + 1.25)))
    return least * np.where(steps % 2, np.sqrt(2), 1.0) * 2.0 ** (steps // 2)


def minimise(
    score: Callable[[Bandwidth], float], axes: Sequence[Array], start: Bandwidth, scan: bool = True
) -> tuple[Bandwidth, Array]:
    """The best bandwidth over the product of `axes`, and a row for each one scored.

    With `scan`, each direction is tried at every second candidate, outwards from `start` until
    the score has risen twice. Then comes a descent over neighbours, and one parabolic step.
    """
    scores: dict[Bandwidth, float] = {}

    def bandwidth_at(position: Sequence[int]) -> Bandwidth:
        return tuple(float(axis[k]) for axis, k in zip(axes, position, strict=True))

    def scored(bandwidth: Bandwidth) -> float:
        if bandwidth not in scores:
            scores[bandwidth] = score(bandwidth)
        return scores[bandwidth]

    def better(new: Bandwidth, old: Bandwidth) -> bool:
        # Smaller gains are rounding, and following them would make the choice depend on units.
        return scored(new) < scored(old) - 1e-9 * (abs(scored(old)) + 1e-3)

    def moved(position: list[int], direction: int, step: int) -> list[int]:
        new = list(position)
        new[direction] = min(max(new[direction] + step, 0), len(axes[direction]) - 1)
        return new

    best = [int(np.argmin(np.abs(np.log(axis / h)))) for axis, h in zip(axes, start, strict=True)]
    for direction in range(len(axes) if scan else 0):
        origin = best
        for step in (2, -2):
            position, rises = origin, 0
            while rises < 2 and (following := moved(position, direction, step)) != position:
                position = following
                if better(bandwidth_at(position), bandwidth_at(best)):
                    best, rises = position, 0
                else:
                    rises += 1
    previous = None
    while previous != best:
        previous = best
        for direction in range(len(axes)):
            for step in (1, -1):
                position = moved(best, direction, step)
                if better(bandwidth_at(position), bandwidth_at(best)):
                    best = position

    chosen = bandwidth_at(best)
    refined = list(chosen)
    for direction, axis in enumerate(axes):
        if 0 < best[direction] < len(axis) - 1:
            sides = [bandwidth_at(moved(best, direction, step)) for step in (-1, 1)]
            if all(better(chosen, side) for side in sides):
                below, above = (scored(side) - scored(chosen) for side in sides)
                refined[direction] *= 2 ** ((below - above) / (below + above) / 4)
    if better(tuple(refined), chosen):
        chosen = tuple(refined)
    return chosen, np.array([(*bandwidth, value) for bandwidth, value in sorted(scores.items())])
