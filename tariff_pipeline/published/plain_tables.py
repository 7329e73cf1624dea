"""The files under `tables/`, from which another system can rate by joining on levels or bounds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.factors import Factor
from tariff_models.tariff import RateTable, Tariff
from tariff_pipeline.published.level_codes import UNSEEN, CodedTariff, level_codes
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.storage.files import identifier

LONGEST_NAME = 120


class TableFile(NamedTuple):
    name: str
    table: RateTable
    rows: pd.DataFrame


def plain_tables(coded: CodedTariff) -> Iterator[TableFile]:
    """Yield a file for each table of the tariff."""
    taken: set[str] = set()
    for table in coded.tariff.merged().tables:
        name = _name_of(table, coded.tariff)
        while name.lower() in taken:  # Some disks ignore case.
            name += "_"
        taken.add(name.lower())
        yield TableFile(f"{name}.parquet", table, _rows_of_table(coded, table))


def _name_of(table: RateTable, tariff: Tariff) -> str:
    words = [identifier(factor) for factor in table.factors]
    if table.kind != "multiplier" or not words:
        words.insert(0, table.kind)
    name = "__".join(words)[:LONGEST_NAME]
    is_fixed_expense = name == "interaction" and len(tariff.of_kind("interaction")) == 1
    return "fixed_expense" if is_fixed_expense else name


def _rows_of_table(coded: CodedTariff, table: RateTable) -> pd.DataFrame:
    """List every combination of the rows of the table's factors, with its `value`."""
    if not table.factors:
        return pd.DataFrame({"value": np.atleast_1d(table.values)})
    by_factor = [_rows_of_factor(coded, coded.tariff.factor(name)) for name in table.factors]
    combinations = np.indices([len(rows) for rows in by_factor]).reshape(len(by_factor), -1)
    repeated = [rows.iloc[positions] for rows, positions in zip(by_factor, combinations, strict=True)]
    values = table.values[tuple(rows.index.to_numpy() for rows in repeated)]
    return pd.concat([*(rows.reset_index(drop=True) for rows in repeated), pd.DataFrame({"value": values})], axis=1)


def _rows_of_factor(coded: CodedTariff, factor: Factor) -> pd.DataFrame:
    """List a factor's levels or, if it is banded, its bands, indexed by the level's code.

    A band runs from its lower bound up to, not including, its upper. The last, of missing values, has neither.
    """
    spec = coded.spec(factor)
    factor_names = {name.lower() for name in coded.tariff.names}

    def column(suffix: str) -> str:
        name = f"{factor.name}_{suffix}"
        while name.lower() in factor_names:
            name += "_"
        return name

    if not spec.bands:
        rows = pd.DataFrame({factor.name: pd.array(factor.levels, dtype="str")})
        members_by_key = {spec.key(group): members for group, members in spec.groups.items()}
        if members_by_key:
            rows[column("members")] = [members_by_key.get(spec.key(level), [level]) for level in factor.levels]
        return rows
    code_of_band = {band: code for band, (_, code) in level_codes(factor, spec, {}).items()}
    codes = np.array([code_of_band[band] for band in band_names(spec.bounds)])
    columns = {
        factor.name: pd.array(np.array(factor.levels)[codes], dtype="str"),
        column("from"): [-np.inf, *spec.bounds, np.nan],
        column("to"): [*spec.bounds, np.inf, np.nan],
    }
    rows = pd.DataFrame(columns, index=codes)
    return rows[rows.index != UNSEEN]
