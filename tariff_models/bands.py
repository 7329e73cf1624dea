"""Cut a number into fine bands, so that nobody has to choose bands for a smoothed model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tariff_models.arrays import Codes, Floats, equal_weight_bands

MOST_BANDS = 100
# The share of the bands that is placed evenly, and not finer towards the ends.
EVEN_SHARE = 0.5


def auto_bands(numbers: ArrayLike, weight: ArrayLike | None = None, rows: ArrayLike | None = None) -> list[float]:
    """Choose fine bands for a number: one for every value if there are at most 100, and else about 100.

    Bands are finer in the tails, and start at round numbers. Rows count as well as weight, since short policies have
    claims too.

    Parameters
    ----------
    numbers : array_like
        The values. What is not a finite number is passed over.
    weight : array_like, optional
        The exposure of each. By default, its rows.
    rows : array_like, optional
        How many rows each stands for. By default, one.

    Returns
    -------
    list of float
        The lower bounds of all bands but the first, as `numpy.digitize` takes them.

    Examples
    --------
    >>> import tariff_models as tm
    >>> tm.auto_bands([18, 19, 19, 25])
    [19.0, 25.0]
    """
    all_numbers = np.asarray(numbers, dtype=float)
    finite = np.isfinite(all_numbers)
    values, value_codes = np.unique(all_numbers[finite], return_inverse=True)
    starts = np.arange(1, len(values))
    if len(values) > MOST_BANDS:
        counts = np.bincount(value_codes, None if rows is None else np.asarray(rows, dtype=float)[finite])
        volume = counts if weight is None else np.bincount(value_codes, np.asarray(weight, dtype=float)[finite]).clip(0)
        starts = _band_starts(counts / counts.sum() + volume / (volume.sum() or 1))
    # A bound may move by a tenth of the values in its bands, to become a round number.
    slacks = np.minimum(np.diff(starts, prepend=0), np.diff(starts, append=len(values))) // 10
    return [
        _roundest(above=values[start - slack - 1], near=values[start], at_most=values[start + slack])
        for start, slack in zip(starts, slacks, strict=True)
    ]


def with_steps(bounds: list[float], steps: list[float], values: Floats) -> list[float]:
    """Add those `steps` to the bounds that part the sorted `values`. A step replaces a bound that parts them alike."""
    by_position = {int(np.searchsorted(values, bound)): bound for bound in (*bounds, *steps)}
    return [bound for position, bound in sorted(by_position.items()) if 0 < position < len(values)]


def _band_starts(share: Floats) -> Codes:
    """The positions of the sorted values at which bands start, given each value's share of the portfolio.

    Bands are equal steps in a scale that stretches the tails. A value that would fill several bands takes only one.
    """
    cumulative = np.append(0, share.cumsum() / share.sum()).clip(0, 1)
    width = np.diff(EVEN_SHARE * cumulative + (1 - EVEN_SHARE) * np.arcsin(np.sqrt(cumulative)) * 2 / np.pi)
    # Capping each value at one step shortens the scale, and so the step; repeat until that settles.
    step = 1 / MOST_BANDS
    for _ in range(20):
        step = np.minimum(width, step).sum() / MOST_BANDS
    band = equal_weight_bands(np.minimum(width, step), MOST_BANDS)
    return np.flatnonzero(np.diff(band)) + 1


def _roundest(above: float, near: float, at_most: float) -> float:
    """The number with fewest digits in (above, at_most]. A value that is short already stays as it is."""
    # Adding 0.0 turns -0.0 into 0.0.
    if near == at_most and float(f"{near:.4g}") == near:
        return float(near) + 0.0
    fewest_decimals = -math.ceil(math.log10(max(abs(above), abs(at_most))))
    for decimals in range(fewest_decimals, fewest_decimals + 17):  # A float has at most 17 digits.
        rounded = round(float(near), decimals)
        for bound in (rounded, round(rounded - 10.0**-decimals, decimals)):
            if above < bound <= at_most:
                return bound + 0.0
    return float(near)
