"""Fine bands for a number, which a smoothed model then needs nobody to choose."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tariff_models.arrays import Floats

MOST_BANDS = 100
# The share of the bands that is placed evenly, and not finer towards the ends.
EVEN = 0.5


def auto_bands(numbers: ArrayLike, weight: ArrayLike | None = None, rows: ArrayLike | None = None) -> list[float]:
    """The lower bounds of all bands but the first: every value where there are at most 100, else about 100 bands.

    `rows` says how many rows each number stands for. Rows count as well as weight, since short policies have claims
    too. What is not a finite number is passed over.
    """
    given = np.asarray(numbers, dtype=float)
    known = np.isfinite(given)
    values, place = np.unique(given[known], return_inverse=True)
    starts = np.arange(1, len(values))
    if len(values) > MOST_BANDS:
        counts = np.bincount(place, None if rows is None else np.asarray(rows, dtype=float)[known])
        volume = counts if weight is None else np.bincount(place, np.asarray(weight, dtype=float)[known]).clip(0)
        starts = _starts(counts / counts.sum() + volume / (volume.sum() or 1))
    # A bound may move by a tenth of the values in its bands, to become a round number.
    slack = np.minimum(np.diff(starts, prepend=0), np.diff(starts, append=len(values))) // 10
    return [_roundest(values[i - n - 1], values[i], values[i + n]) for i, n in zip(starts, slack, strict=True)]


def _starts(share: Floats) -> np.ndarray:
    """Equal steps in a scale that stretches the tails. A value that is worth several bands takes only one."""
    ends = np.append(0, share.cumsum() / share.sum()).clip(0, 1)
    width = np.diff(EVEN * ends + (1 - EVEN) * np.arcsin(np.sqrt(ends)) * 2 / np.pi)
    step = 1 / MOST_BANDS
    for _ in range(20):
        step = np.minimum(width, step).sum() / MOST_BANDS
    width = np.minimum(width, step)
    band = ((width.cumsum() - width / 2) / width.sum() * MOST_BANDS).astype(int)
    return np.flatnonzero(np.diff(band)) + 1


def _roundest(above: float, near: float, at_most: float) -> float:
    """The number with fewest digits in (above, at_most]. A value that is short already stays as it is."""
    if near == at_most and float(f"{near:.4g}") == near:
        return float(near) + 0.0
    first = -math.ceil(math.log10(max(abs(above), abs(at_most))))
    for decimals in range(first, first + 17):
        rounded = round(float(near), decimals)
        for bound in (rounded, round(rounded - 10.0**-decimals, decimals)):
            if above < bound <= at_most:
                return bound + 0.0
    return float(near)
