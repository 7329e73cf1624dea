"""State a tariff on other bands and groups, so that it can be set beside another level by level."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from tariff_models import algebra
from tariff_models.factors import MISSING, positions
from tariff_models.tariff import RateTable, Tariff


def restated(tariff: Tariff, overlaps: pd.DataFrame, pairs: Iterable[algebra.Pair]) -> Tariff:
    """The tariff on new levels, each at the mean of the old levels that it holds. `pairs` come out anchored.

    `overlaps` has the `share` of each new `factor` and `level` that lies in a `previous_factor` and `previous_level`.
    An old factor without a new one, whose `factor` is null, is averaged out.
    """
    new_names = {}
    for old in tariff.factors:
        rows = overlaps[overlaps["previous_factor"] == old.name]
        new_codes, levels = pd.factorize(rows["level"].fillna(MISSING))
        old_codes = positions(rows["previous_level"], old.levels)
        shares = sparse.csr_array((rows["share"], (new_codes, old_codes)), shape=(len(levels), len(old.levels)))
        base = levels[int(shares[:, [old.base_code]].toarray().argmax())]
        tariff = algebra.blended(tariff, replace(old, levels=tuple(levels), base=base, within=None), shares)
        new_names[old.name] = rows["factor"].iloc[0]
    tariff = algebra.anchored(tariff, pairs)
    tariff = algebra.at_levels(tariff, {old: MISSING for old, new in new_names.items() if pd.isna(new)})
    return algebra.with_base_levels_at_one(_renamed(tariff, new_names))


def _renamed(tariff: Tariff, new_names: dict[str, str]) -> Tariff:
    """Give the factors new names. Several that get one name become one factor, with the levels that all have."""
    factors = {}
    for name in dict.fromkeys(new_names[old] for old in tariff.names):
        first, *others = (factor for factor in tariff.factors if new_names[factor.name] == name)
        levels = tuple(level for level in first.levels if all(level in other.levels for other in others))
        factors[name] = replace(first, name=name, levels=levels, base=first.base if first.base in levels else levels[0])
    shared = [replace(factors[new_names[old]], name=old) for old in tariff.names]
    tables = []
    for table in algebra.over_levels(tariff, shared).tables:
        names = tuple(dict.fromkeys(new_names[old] for old in table.factors))
        codes = np.indices([len(factors[name].levels) for name in names], sparse=True)
        values = table.values[tuple(codes[names.index(new_names[old])] for old in table.factors)]
        tables.append(RateTable(table.kind, names, values))
    return Tariff(tuple(factors.values()), tuple(tables)).merged()
