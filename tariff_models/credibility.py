"""Buhlmann-Straub credibility for the levels of one factor, beside the rest of a tariff.

Each cell is divided by the rate m that it would have at the factor's base level, and weighs w m^(2 - p),
where p is 2 for severity and 1 otherwise. A level of weight P then gets z = P / (P + within / between).
"""

from dataclasses import dataclass

import numpy as np

from tariff_models.algebra import relativities
from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.tariff import Tariff


@dataclass(frozen=True, eq=False)
class Credibility:
    """`relativity` is z * fitted + (1 - z) * collective, before it is put back to 1 at the base level."""

    z: Floats
    relativity: Floats
    constant: float


def rates_at_base_level(tariff: Tariff, cells: Cells, name: str) -> Floats:
    """The rate that each cell would have at the base level of one factor."""
    factor = tariff.factor(name)
    codes = dict(zip(cells.names, cells.codes, strict=True)) | {name: np.full(len(cells), factor.code(factor.base))}
    return np.maximum(tariff.evaluate(codes, len(cells)), 0)


def level_volumes(tariff: Tariff, cells: Cells, name: str) -> Floats:
    """What each level would cost at the base level's rate: the weight of its relativity in the total."""
    return cells.by_level(name, cells.weight * rates_at_base_level(tariff, cells, name))


def credibility(tariff: Tariff, cells: Cells, name: str) -> Credibility:
    rest = rates_at_base_level(tariff, cells, name)
    weight = cells.weight * (rest > 0 if cells.target == "severity" else rest)
    relative = ratio(cells.observed, rest, otherwise=0.0)
    volume = cells.by_level(name, weight)
    own = ratio(cells.by_level(name, weight * relative), volume, otherwise=0.0)
    mean, levels = float(volume @ own / volume.sum()), int(np.count_nonzero(volume))

    freedom = np.count_nonzero(weight) - levels - sum(len(f.levels) - 1 for f in cells.free if f.name != name)
    if cells.target == "frequency" and freedom < 10:
        within = mean * float(
            cells.inflation.mean()
        )  # Too few cells to estimate it from, and this is what Poisson counts have.
    elif freedom > 0:
        within = float(weight @ (relative - own[cells.codes_of(name)]) ** 2 / freedom)
    else:
        raise ModelError(
            f"Credibility for {name!r} needs more cells than parameters, to estimate the variance within a level. "
            "Add a factor, or the year as a control."
        )
    spread = volume @ (own - mean) ** 2 - (levels - 1) * within
    between = spread / (volume.sum() - volume @ volume / volume.sum()) if levels > 1 else 0.0
    constant = within / between if between > 0 else np.inf
    z, fitted = ratio(volume, volume + constant, otherwise=0.0), relativities(tariff, name)
    collective = np.average(fitted, weights=z if z.any() else volume)
    return Credibility(z, z * fitted + (1 - z) * collective, float(constant))
