"""Factors that are fitted but not charged: each is held at a level, or averaged over its levels."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from tariff_models import algebra
from tariff_models.cells import Cells
from tariff_models.tariff import Tariff

AVERAGE = "average"


def averaged_controls(tariff: Tariff, controls: Mapping[str, str]) -> list[str]:
    """The controls that are averaged. A factor that has a level called `average` is held at that level instead."""
    return [name for name, level in controls.items() if level == AVERAGE and AVERAGE not in tariff.factor(name).levels]


def based_on_controls(tariff: Tariff, cells: Cells, controls: Mapping[str, str]) -> Tariff:
    """The same rates, with each control's base at the level that it is held at, so that rules apply there.

    An averaged control gains that level: the mean of the others by their weight.
    """
    for name in averaged_controls(tariff, controls):
        factor = tariff.factor(name)
        weight = cells.level_weights[name]
        shares = sparse.vstack([sparse.eye_array(len(weight)), sparse.csr_array(weight[None] / weight.sum())], "csr")
        tariff = algebra.blended(tariff, replace(factor, levels=(*factor.levels, AVERAGE), fixed=None), shares)
    pairs_with_control = [
        table.factors
        for table in tariff.of_kind("multiplier")
        if len(table.factors) == 2 and set(table.factors) & set(controls) and np.all(table.values > 0)
    ]
    factors = [replace(f, base=f.levels[f.code(controls[f.name])]) if f.name in controls else f for f in tariff.factors]
    return algebra.anchored(replace(tariff, factors=tuple(factors)), pairs_with_control)
