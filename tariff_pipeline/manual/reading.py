"""Read a manual's file as tariffs of the common form."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from tariff_models.factors import Factor
from tariff_models.tariff import RateTable, Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.manual.cells import Cell, Sheet
from tariff_pipeline.manual.factors import Column, code_factor
from tariff_pipeline.manual.layout import AN_AMOUNT_IN_WORDS, SheetReader
from tariff_pipeline.manual.rows import Label
from tariff_pipeline.manual.tables import Table, tables_of
from tariff_pipeline.manual.values import holds_base_rates, implied_level, money, multipliers
from tariff_pipeline.manual.words import Amount
from tariff_pipeline.published.manifest import Cover, FactorCoding
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.column_formats import FactorSource
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.review.section import spelling_key

MOST_NOTES = 10
OWN_COLUMNS = ("kind", "value", "weight", "rate")  # Of the published tables.

FindColumn = Callable[[list[str], Cell], Column]  # By the manual's names for a factor, and a cell for messages.


@dataclass
class Part:
    """A peril, or the whole of a manual without perils. Its `tariff` holds its `fee`."""

    tariff: Tariff
    columns: dict[str, Column]
    fee: float = 0.0
    cover: Cover | None = None


@dataclass
class Manual:
    """A rate is the larger of the `minimum`, and the sum of the `parts` with the `fee`."""

    parts: dict[str, Part]
    fee: float = 0.0
    minimum: float = 0.0
    notes: list[str] = field(default_factory=list)
    policies: dict[str, Any] = field(default_factory=dict)  # The `policy_keys`.
    further_keys: dict[str, Any] = field(default_factory=dict)  # Of the manifest.


def policy_keys(review: dict[str, Any]) -> dict[str, Any]:
    """Take from a review's keys those that say how to read policies for rating."""
    keys = {key: review["policies"][key] for key in (*FileOptions.model_fields, "derive", "year", "start")}
    return keys | {"key": review["policies"]["key"] or (review["claims"] or {}).get("key", [])}


def column_named(name: str) -> Column:
    """Take a factor to be the policies' column of that name."""
    coding = FactorCoding(column=name, bands=[], groups={}, case_sensitive=False)
    return Column(f"{name}_" if name.lower() in OWN_COLUMNS else name, coding, FactorSource(header=name, decimal="."))


def read_tables(path: Path, sheets: dict[str, Sheet], find_column: FindColumn) -> Manual:
    readers = [SheetReader(sheet) for sheet in sheets.values()]
    tables = tables_of([block for reader in readers for block in reader.blocks])
    if not any(table.factors for table in tables):
        raise InputError(f"{path} has no table of relativities. Give one the headings `factor`, `level`, `relativity`.")
    columns: dict[str, Column] = {}
    for table in tables:
        for name, label in table.entries[0].levels:
            if header_key(name) not in columns:
                columns[header_key(name)] = find_column([name, *table.entries[0].other_names], label.cell)

    perils = list(dict.fromkeys(table.peril for table in tables if table.peril))
    for table in tables:
        if perils and not table.peril and _is_base(table):
            raise table.cell.error(f"This base rate is for none of the perils {', '.join(perils)}. Name its peril.")
        if table.peril and table.entries[0].amount == "minimum premium":
            raise table.cell.error(f"{table.peril} has a minimum of its own. Only the whole premium can have one.")
    parts = {}
    for peril in perils or [""]:
        own = [table for table in tables if table.peril == peril or (table.factors and not table.peril)]
        parts[peril] = _part(own, columns, peril)
    shared = [table for table in tables if not table.peril]
    manual = Manual(parts, _amount(shared, "fixed fee") if perils else 0.0, _amount(shared, "minimum premium"))

    for cell in (cell for reader in readers for cell in reader.unread):
        stated = re.search(AN_AMOUNT_IN_WORDS, cell.text)
        if stated and not _amount(shared, "fixed fee" if stated[2] else "minimum premium"):
            raise cell.error(f"{cell.text!r} gives an amount in words. Put its name and its number in two cells.")
        manual.notes.append(
            f"No rate rests on {cell.text[:100]!r} ({cell.address}){', or on its column' * cell.is_number}."
        )
    if further := len(manual.notes[MOST_NOTES:]):
        manual.notes[MOST_NOTES:] = [f"No rate rests on {further:,} further notes with figures."]
    return manual


def _is_base(table: Table) -> bool:
    return table.entries[0].amount == "base rate" or (bool(table.factors) and holds_base_rates(table))


def _amount(tables: list[Table], amount: Amount) -> float:
    entries = [entry for table in tables for entry in table.entries if entry.amount == amount]
    if len(entries) > 1:
        raise entries[1].value.error(
            f"The {amount} is also at {entries[0].value.address}. Keep one or, for perils, add a column `peril`."
        )
    return money(entries[0]) if entries else 0.0


def _part(tables: list[Table], columns: dict[str, Column], peril: str) -> Part:
    base, fee = _amount(tables, "base rate"), _amount(tables, "fixed fee")
    bases = [table for table in tables if _is_base(table)]
    of_peril = f" of {peril}" if peril else ""
    if not bases:
        raise tables[0].cell.error(f"The rates{of_peril} have no base. Add a row `base rate`, for a year of cover.")
    if len(bases) > 1:
        raise bases[1].cell.error(f"The base rate{of_peril} is also at {bases[0].cell.address}. Keep one.")
    tables = [table for table in tables if table.factors]
    names = [[columns[header_key(name)].name for name in table.factors] for table in tables]
    for number, (table, of_table) in enumerate(zip(tables, names, strict=True)):
        first = [set(other) for other in names].index(set(of_table))
        if first < number or len(set(of_table)) < len(of_table):
            raise table.cell.error(
                f"{' by '.join(of_table)}{of_peril} also has a table at {tables[first].cell.address}. Keep one."
            )
    written = [_as_written(table, columns, is_base=table is bases[0]) for table in tables]

    values = [array for _, array in written]
    factors, coded_columns = [], {}
    for column in {column.name: column for column in columns.values()}.values():
        uses = [
            (number, of_table.index(column.name)) for number, of_table in enumerate(names) if column.name in of_table
        ]
        if not uses:
            continue
        coded = code_factor(column, [written[number][0][axis] for number, axis in uses])
        for (number, axis), rows in zip(uses, coded.rows, strict=True):
            values[number] = values[number].take(rows, axis)
        # The base level is the one nearest to 1, in the factor's simplest table.
        number, axis = min(uses, key=lambda use: values[use[0]].ndim)
        distance = np.abs(np.log(values[number])) * (tables[number] is not bases[0])
        base_level = coded.levels[np.unravel_index(distance.argmin(), distance.shape)[axis]]
        factors.append(Factor(column.name, tuple(coded.levels), bool(coded.coding["bands"]), base_level))
        coded_columns[column.name] = Column(column.name, coded.coding, column.source)
    if not factors:
        raise bases[0].cell.error(f"The rate{of_peril} depends on no factor. Give it a table, or add it to the fee.")

    rate_tables = [
        RateTable("multiplier", tuple(of_table), array) for of_table, array in zip(names, values, strict=True)
    ]
    if not base:  # Base rates by level are one base rate times relativities.
        position = next(number for number, table in enumerate(tables) if table is bases[0])
        base = values[position].flat[0]
        rate_tables[position] = RateTable("multiplier", tuple(names[position]), values[position] / base)
    rate_tables += [RateTable.constant("base", base), *([RateTable.constant("interaction", fee)] if fee else [])]
    return Part(Tariff(tuple(factors), tuple(rate_tables)).merged(), coded_columns, fee)


def _as_written(table: Table, columns: dict[str, Column], is_base: bool) -> tuple[list[list[Label]], np.ndarray]:
    """Return a table's labels for each factor, and its values over them. Refuse one that is repeated or lacking."""
    numbers = list(map(money, table.entries)) if is_base else multipliers(table)
    axes: list[dict[str, Label]] = [{} for _ in table.factors]
    found: dict[tuple[str, ...], tuple[float, Cell]] = {}
    for entry, number in zip(table.entries, numbers, strict=True):
        keys = tuple(
            spelling_key(label.text, columns[header_key(name)].coding["case_sensitive"]) for name, label in entry.levels
        )
        for axis, key, (_, label) in zip(axes, keys, entry.levels, strict=True):
            axis.setdefault(key, label)
        if keys in found:
            levels = " with ".join(f"{label.text!r} of {name!r}" for name, label in entry.levels)
            raise entry.value.error(f"{levels} also has a value at {found[keys][1].address}. Keep one.")
        found[keys] = number, entry.value
    if not is_base and (level := implied_level(table)):
        axes[0][level.text], found[(level.text,)] = level, (1.0, level.cell)
    if lacking := next((keys for keys in product(*axes) if keys not in found), None):
        levels = " with ".join(repr(axis[key].text) for axis, key in zip(axes, lacking, strict=True))
        raise table.cell.error(f"The table of {' by '.join(table.factors)} lacks {levels}. List every combination.")
    values = np.reshape([found[keys][0] for keys in product(*axes)], [len(axis) for axis in axes])
    return [list(axis.values()) for axis in axes], values
