"""A level's effect over the whole portfolio, which unlike its relativity does not depend on any base level."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Floats, totals
from tariff_models.cells import Cells
from tariff_models.factors import Factor, positions
from tariff_models.tariff import RateTable, Tariff

Shares = Mapping[str, Floats]  # For each factor, each level's share of the portfolio's weight.


def level_shares(tariff: Tariff, cells: Cells) -> Shares:
    """The shares of the tariff's levels in the cells. A factor that the cells lack has equal shares."""
    shares = {}
    for factor in tariff.factors:
        size = len(factor.levels)
        weight: Floats = np.zeros(size)
        if factor.name in cells.names:
            codes = positions(cells.factor(factor.name).levels, factor.levels)
            weight = totals(codes[codes >= 0], cells.level_weights[factor.name][codes >= 0], size)
        shares[factor.name] = weight / weight.sum() if weight.any() else np.full(size, 1 / size)
    return shares


def centred(tariff: Tariff, shares: Shares, pairs: Iterable[algebra.Pair]) -> Tariff:
    """The same rates, with what some pairs do to each level on average moved into that factor's own table."""
    pairs = set(pairs)
    tables = []
    for table in tariff.merged().tables:
        if table.kind == "multiplier" and table.factors in pairs:
            first, second = table.factors
            logs = np.log(table.values)
            by_first = logs @ shares[second]
            by_second = shares[first] @ (logs - by_first[:, None])
            tables.append(RateTable("multiplier", (first,), np.exp(by_first)))
            tables.append(RateTable("multiplier", (second,), np.exp(by_second)))
            table = replace(table, values=np.exp(logs - by_first[:, None] - by_second))
        tables.append(table)
    return replace(tariff, tables=tuple(tables)).merged()


def averaged_over(tariff: Tariff, shares: Shares, names: Iterable[str]) -> Tariff:
    """The tariff without some factors: each table is averaged over their levels."""
    for name in names:
        tariff = algebra.blended(tariff, Factor(name, ("all",)), shares[name][None])
        tariff = algebra.at_levels(tariff, {name: "all"})
    return tariff


def mean_relativities(tariff: Tariff, shares: Shares, name: str) -> Floats:
    """Each level's rate for an average of the other factors, over the base level's.

    Multipliers over several factors are left out, so pairs should be centred first.
    """
    tariff = algebra.without_joint_multipliers(tariff)
    if not algebra.is_product(tariff):
        tariff = averaged_over(tariff, shares, [other for other in tariff.names if other != name])
    return algebra.relativities(tariff, name)


def average_effects(tariff: Tariff, shares: Shares) -> dict[str, Floats]:
    """For each factor, what each level does to the rate on average, pairs included.

    A factor's positive effects have a weighted geometric mean of 1.
    """
    tariff = centred(tariff, shares, algebra.two_way_multipliers(tariff))
    effects = {}
    for name in tariff.names:
        relativity = mean_relativities(tariff, shares, name)
        counted = (relativity > 0) & (shares[name] > 0)
        mean_log = np.average(np.log(relativity[counted]), weights=shares[name][counted]) if counted.any() else np.nan
        effects[name] = relativity / np.exp(mean_log)
    return effects
