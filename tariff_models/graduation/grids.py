"""The coarsest bands on which a smooth pair loses next to nothing."""

import numpy as np

from tariff_models.arrays import Codes, Floats
from tariff_models.factors import MISSING, Factor
from tariff_models.subdivision.classes import class_means

MOST_LOSS = 0.01  # Of the table's sum of squares, for each of its factors.
# This share of the weight is spread evenly over the levels, so that a thin end is not swallowed by its neighbours.
EVEN_SHARE = 0.2


def on_coarse_bands(factor: Factor, side: Floats, table: Floats, weight: Floats, other_weight: Floats) -> Floats:
    """Return an ordered factor's side of a pair, averaged within bands. `table` has a row for each of its levels."""
    weight, other_weight = (EVEN_SHARE / len(w) + (1 - EVEN_SHARE) * w / w.sum() for w in (weight, other_weight))
    placed = np.array(factor.levels) != MISSING
    bands = np.full(len(placed), np.count_nonzero(placed))
    bands[placed] = _bands(table[placed] * np.sqrt(other_weight), weight[placed])
    return np.column_stack([class_means(bands, weight, column) for column in side.T])


def _bands(rows: Floats, weight: Floats) -> Codes:
    """Halve the band that loses most, until all lose little. Return the first row of each row's band.

    The places of the cuts are fixed beforehand, so that slightly different claims give the same bands.
    """

    def loss(start: int, length: int) -> float:
        band, band_weight = rows[start : start + length], weight[start : start + length]
        return float((band_weight @ (band - np.average(band, axis=0, weights=band_weight)) ** 2).sum())

    whole = 0, 1 << (len(rows) - 1).bit_length()
    losses = {whole: loss(*whole)}
    allowed = MOST_LOSS * losses[whole] + 1e-20  # Rounding errors are no reason to cut.
    while sum(losses.values()) > allowed:
        start, length = max(losses, key=losses.__getitem__)
        del losses[start, length]
        half = length // 2
        losses |= {(first, half): loss(first, half) for first in (start, start + half) if first < len(rows)}
    starts = np.array(sorted(start for start, _ in losses))
    return np.asarray(starts[np.searchsorted(starts, np.arange(len(rows)), "right") - 1])
