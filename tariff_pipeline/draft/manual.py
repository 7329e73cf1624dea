"""Draft the factors of the insurer's manual: each of them, with its levels or finer ones, and its base level."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tariff_models.errors import suggestion
from tariff_models.factors import MISSING, Factor
from tariff_pipeline.draft.factors import ProposedFactor, is_quantity
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn
from tariff_pipeline.manual.cells import Cell
from tariff_pipeline.manual.factors import Column
from tariff_pipeline.manual.reading import column_named
from tariff_pipeline.manual.version import read_manual
from tariff_pipeline.published.coding import PublishedSpec, spec_of
from tariff_pipeline.published.level_codes import level_codes
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.review.data import FileOptions


def add_factors_of_manual(path: Path, policies: Section, factors: list[ProposedFactor]) -> None:
    columns = {header_key(column.name): column for column in policies.sample.columns}
    manual = read_manual(path, FileOptions(), partial(_column_for, columns))
    for part in reversed(manual.parts.values()):  # The first peril's base levels count.
        for factor in part.tariff.factors:
            coding = part.columns[factor.name].coding
            column = columns.get(header_key(coding["column"]))
            if not column:
                hint = suggestion(factor.name, [column.name for column in columns.values()])
                policies.ask(
                    f"Which column is the manual's factor {factor.name!r}? Give a factor that name, with its `column` "
                    f"or one from `derive`. {hint}"
                )
            elif column not in policies.roles:
                proposed = next((other for other in factors if other.column is column), None)
                if not proposed:
                    policies.left_out.pop(column, None)
                    factors.append(proposed := ProposedFactor(column, is_banded=is_quantity(column)))
                if not coding["bands"] and column.distinct <= 2 * len(factor.levels):
                    proposed.is_banded = False
                proposed.base = _commonest_at_base(proposed, factor, spec_of(coding))


def _column_for(columns: dict[str, SampleColumn], names: list[str], _: Cell) -> Column:
    name = next((name for name in names if header_key(name) in columns), names[0])
    named = column_named(name)
    if not (column := columns.get(header_key(name))):
        return named
    if is_quantity(column):
        return replace(named, coding=named.coding | {"bands": [0.0]})  # Any bound says that it will be banded.
    return replace(named, levels=list(column.values))


def _commonest_at_base(proposed: ProposedFactor, factor: Factor, spec: PublishedSpec) -> str | float | None:
    """Find the value with most rows among those at the manual's base level."""
    column = proposed.column
    numbers = np.full(column.distinct, np.nan)
    numbers[column.codes] = np.nan if column.numbers is None else column.numbers
    labels = list(column.values)
    if spec.bands:
        bands = np.where(np.isnan(numbers), -1, np.digitize(numbers, spec.bounds))  # The last is of missing values.
        labels = np.take(band_names(spec.bounds), bands).tolist()
    codes = level_codes(factor, spec, dict.fromkeys(labels, 1))
    is_at_base = [codes.get(label) == (factor.base, factor.base_code) for label in labels]
    if factor.base == MISSING or not any(is_at_base):
        return None
    commonest = int(np.argmax(np.bincount(column.codes) * is_at_base))
    return float(numbers[commonest]) if proposed.is_banded else str(column.values[commonest])
