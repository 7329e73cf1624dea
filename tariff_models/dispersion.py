"""How much more claim counts vary than Poisson counts do."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from tariff_models.arrays import Floats
from tariff_models.cells import Cells

# At this dispersion, Poisson's 95% intervals still cover 94%.
HARMLESS = 1.1


class Dispersion(NamedTuple):
    """`freedom` is that of the estimate; infinite where the dispersion is known."""

    value: float = 1.0
    freedom: float = math.inf


def overdispersion(cells: Cells, rates: Floats, parameters: float, known: Floats | None = None) -> Dispersion:
    """The variance over `known` * rate / weight, where it is clearly above 1.1; else 1.

    It is measured on the cells, which show what policies have in common, and on their rows, which are more.
    By default the known part is what development and trend add.
    """
    known = cells.inflation if known is None else known
    expected, squares = cells.weight * rates / known, (cells.weight * (cells.observed - rates) / known) ** 2
    found = [_measured(squares, expected, np.ones(len(cells)), parameters)]
    if cells.scatter is not None:
        found.append(_measured(cells.squares_about(rates) / known**2, expected, cells.rows, parameters))
    return max(found)


def _measured(squares: Floats, expected: Floats, rows: Floats, parameters: float) -> Dispersion:
    """Pearson's statistic, but rows that expect less than one claim count only for what they expect."""
    size = expected / rows
    share, scale = np.minimum(size, 1), np.maximum(size, 1)
    freedom = rows @ share - parameters * (expected @ share) / expected.sum()
    if freedom < 0.99:
        return Dispersion()
    value = float((squares / scale).sum() / freedom)
    # The chi-square that has this statistic's variance under Poisson.
    matched = float(2 * freedom * (rows @ share) / (rows @ ((2 * size**2 + size) / scale**2)))
    return Dispersion(value, matched) if value * matched / chdtri(matched, 0.05) > HARMLESS else Dispersion()


def note_on(dispersion: Dispersion) -> list[str]:
    if dispersion.value == 1:
        return []
    return [
        f"The claim counts vary {dispersion.value:.3g} times as much as Poisson counts; the intervals allow for it."
    ]
