"""Buhlmann-Straub credibility for the levels of one factor, beside the rest of a tariff.

Each cell is divided by the rate m that it would have at the factor's base level, and weighs w m^(2 - p),
where p is 2 for severity and 1 otherwise. A level of weight P then gets z = P / (P + within / between).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, ratio
from tariff_models.average_effects import averaged_over, level_shares, mean_relativities
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.selection.rules import Rules, is_overridden
from tariff_models.tariff import Tariff

# With fewer degrees of freedom, the variance of claim counts within a level is taken as Poisson's, not estimated.
LEAST_FREEDOM_FOR_COUNTS = 10


@dataclass(frozen=True, eq=False)
class Credibility:
    """Each level's credibility `z` and its share in the `collective`; and the factor's `constant`, within / between."""

    z: Floats
    collective: Floats
    constant: float


def rates_at_base_level(tariff: Tariff, cells: Cells, name: str) -> Floats:
    """The rate that each cell would have at the base level of one factor. Pairs must be centred.

    It is the cell's rate at an average level, times a constant: the base level's own pattern must not count.
    """
    shares = level_shares(tariff, cells)
    average_to_base = 1 / (shares[name] @ mean_relativities(tariff, shares, name))
    return np.maximum(averaged_over(tariff, shares, [name]).rates_of(cells), 0) * float(average_to_base)


def level_volumes(tariff: Tariff, cells: Cells, name: str) -> Floats:
    """What each level would cost at the base level's rate: the weight of its relativity in the total. None is zero."""
    volume = cells.by_level(name, cells.weight * rates_at_base_level(tariff, cells, name))
    return np.asarray(volume + 1e-12 * volume.max())


def with_credibility(
    tariff: Tariff, cells: Cells, rules: Rules, classes: Mapping[str, Codes]
) -> tuple[Tariff, dict[str, Credibility]]:
    """Shrink the factors in `rules.credibility`, each beside the others as they were. Overrides and classes stay."""
    shrunk, results = algebra.without_joint_multipliers(tariff), {}
    for factor in tariff.factors:
        name = factor.name
        if name in rules.credibility and name not in rules.controls and factor.fixed is None:
            result = results[name] = credibility(tariff, cells, name)
            z = np.where(is_overridden(factor, rules.overrides), 1.0, result.z)
            # In every table, a level becomes a mean of itself and of the collective, which is added as a last level.
            with_collective = sparse.vstack([sparse.eye_array(len(z)), sparse.csr_array(result.collective[None])])
            mixture = sparse.hstack([sparse.diags_array(z), sparse.csr_array(1 - z[:, None])])
            shrunk = algebra.blended(algebra.blended(shrunk, factor, with_collective), factor, mixture)
            if name in classes:
                shrunk = algebra.pooled(shrunk, factor, classes[name], level_volumes(tariff, cells, name))
    return replace(shrunk, tables=(*shrunk.tables, *algebra.joint_multipliers(tariff))), results


def credibility(tariff: Tariff, cells: Cells, name: str) -> Credibility:
    """Estimate the variances within and between one factor's levels, and from them the credibilities."""
    m = rates_at_base_level(tariff, cells, name)
    weight = np.where(m > 0, cells.weight, 0.0) if cells.target == "severity" else cells.weight * m
    cell_relativity = ratio(cells.observed, m, otherwise=0.0)
    volume = cells.by_level(name, weight)
    level_mean = ratio(cells.by_level(name, weight * cell_relativity), volume, otherwise=0.0)
    overall_mean = float(volume @ level_mean / volume.sum())
    level_count = int(np.count_nonzero(volume))

    other_parameters = sum(len(f.levels) - 1 for f in cells.free if f.name != name)
    freedom = np.count_nonzero(weight) - level_count - other_parameters
    if cells.target == "frequency" and freedom < LEAST_FREEDOM_FOR_COUNTS:
        within = overall_mean * float(cells.inflation.mean())
    elif freedom > 0:
        within = float(weight @ (cell_relativity - level_mean[cells.codes_of(name)]) ** 2 / freedom)
    else:
        raise ModelError(
            f"Credibility for {name!r} needs more cells than parameters, to estimate the variance within a level. "
            "Add a factor, or the year as a control."
        )
    excess_squares = volume @ (level_mean - overall_mean) ** 2 - (level_count - 1) * within
    between = excess_squares / (volume.sum() - volume @ volume / volume.sum()) if level_count > 1 else 0.0
    constant = within / between if between > 0 else np.inf

    z = ratio(volume, volume + constant, otherwise=0.0)
    weight_in_collective = z if z.any() else volume
    return Credibility(z=z, collective=weight_in_collective / weight_in_collective.sum(), constant=float(constant))
