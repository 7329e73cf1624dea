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

    def bound(self, probability: float) -> float:
        """The value that an estimated dispersion truly lies below, with this confidence."""
        return float(self.value * self.freedom / chdtri(self.freedom, probability))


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
    return _if_clear(Dispersion(value, matched_freedom))


def chance_dispersion(about_fit: Dispersion, cells: Cells) -> Dispersion:
    """Return the part of the dispersion about a fit that is chance, and not an interaction that the fit lacks.

    The rows of one cell differ only by chance, whatever the tariff's form. They overrule the fit where they clearly
    vary less. Given a cell's n claims, Poisson rows have squares of n (1 - sum of p^2), where p is a row's share
    of the weight.
    """
    if cells.scatter is None or about_fit.value == 1:
        return about_fit
    claims, squares = cells.claims / cells.inflation, cells.scatter.squares / cells.inflation**2
    concentration = np.minimum(cells.scatter.weights / cells.weight**2, 1)  # The sum of p^2.
    row_mean = claims.sum() / cells.weight.sum() * cells.weight / cells.rows
    scale = (concentration < 1) / np.maximum(row_mean, 1)
    expected = scale @ (claims * (1 - concentration))
    if expected < 1:
        return about_fit
    # A bound on the variance of the squares under Poisson: from the pairs of claims, and from the single ones.
    of_pairs = 2 * claims * np.maximum(claims - 1, 0) * concentration * (1 - concentration)
    of_singles = 4 * np.abs(claims) * (concentration**1.5 - concentration**2)
    within = Dispersion(
        float(scale @ squares / expected), float(2 * expected**2 / (scale**2 @ (of_pairs + of_singles)))
    )
    return _if_clear(within) if within.bound(0.95) < about_fit.value else about_fit


def _if_clear(estimate: Dispersion) -> Dispersion:
    return estimate if estimate.bound(0.05) > HARMLESS_DISPERSION else Dispersion()


def overdispersion_notes(dispersion: Dispersion) -> list[str]:
    """A note for a fit whose claim counts are overdispersed; none otherwise."""
    if dispersion.value == 1:
        return []
    times = f"{dispersion.value:.3g} times as much as Poisson counts"
    return [f"The claim counts vary about this fit {times}; the intervals allow for it."]
