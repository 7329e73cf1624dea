"""How much more claim counts vary than Poisson counts do."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from tariff_models.arrays import Floats
from tariff_models.cells import Cells

# At this dispersion, Poisson's 95% intervals still cover 94%.
HARMLESS_DISPERSION = 1.1


class Dispersion(NamedTuple):
    """A multiple of the assumed variance, and its degrees of freedom: infinite if it is known, not estimated."""

    value: float = 1.0
    freedom: float = math.inf


def overdispersion(cells: Cells, rates: Floats, parameters: float, known: Floats | None = None) -> Dispersion:
    """Estimate the variance of claim frequencies over `known` * rate / weight; 1 unless that is clearly above 1.1.

    It is measured on the cells, which show what policies have in common, and on their rows, which are more numerous;
    the larger estimate is taken. By default, `known` is what development and trend add to the variance.
    """
    known = cells.inflation if known is None else known
    expected = cells.weight * rates / known
    squares = (cells.weight * (cells.observed - rates) / known) ** 2
    of_cells = _pearson_dispersion(squares, expected, np.ones(len(cells)), parameters)
    if cells.scatter is None:
        return of_cells
    of_rows = _pearson_dispersion(cells.squares_about(rates) / known**2, expected, cells.rows, parameters)
    return max(of_cells, of_rows)


def _pearson_dispersion(squares: Floats, expected: Floats, rows: Floats, parameters: float) -> Dispersion:
    """Pearson's estimate, in which a row that expects less than one claim counts only for what it expects.

    Each cell has its sum of `squares`, its `expected` claims and its number of `rows`.
    """
    row_mean = expected / rows
    row_share = np.minimum(row_mean, 1)
    divisor = np.maximum(row_mean, 1)
    freedom = rows @ row_share - parameters * (expected @ row_share) / expected.sum()
    if freedom < 0.99:  # Less than one, allowing for rounding.
        return Dispersion()
    value = float((squares / divisor).sum() / freedom)
    # The degrees of freedom of the chi-square that has this statistic's variance under Poisson.
    matched_freedom = float(2 * freedom * (rows @ row_share) / (rows @ ((2 * row_mean**2 + row_mean) / divisor**2)))
    lower_95_bound = value * matched_freedom / chdtri(matched_freedom, 0.05)
    return Dispersion(value, matched_freedom) if lower_95_bound > HARMLESS_DISPERSION else Dispersion()


def overdispersion_notes(dispersion: Dispersion) -> list[str]:
    """A note for a fit whose claim counts are overdispersed; none otherwise."""
    if dispersion.value == 1:
        return []
    return [
        f"The claim counts vary {dispersion.value:.3g} times as much as Poisson counts; the intervals allow for it."
    ]
