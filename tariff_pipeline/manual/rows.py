"""What one row of a table says: an amount, or values at some levels."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tariff_pipeline.manual import words
from tariff_pipeline.manual.bands import Band, band_between, refuse_date
from tariff_pipeline.manual.cells import Cell
from tariff_pipeline.manual.headings import Axis, Headings, beside_value_word
from tariff_pipeline.manual.words import Amount, amount_named, says

CROSSED = r"\s+(?i:x|by)\s+|\s*[\u00d7*]\s*"  # Between the two factors, or the two levels, of a pair.
BASE_OF_A_PERIL = r"(?i)(.+?)[\s:,-]+base (?:rate|premium)|base (?:rate|premium)[\s:,-]+(?:for )?(.+)"


class Label(NamedTuple):
    """A level as it is written. `band` is there if it was written in columns of bounds."""

    cell: Cell
    band: Band | None = None

    @property
    def text(self) -> str:
        return self.band.text if self.band else re.sub(r"(?i) \((base|base level|reference)\)$", "", self.cell.text)


@dataclass
class Entry:
    """One number of the manual: an `amount`, or a table's value at some `levels`, each with its factor's name."""

    value: Cell
    heading: Cell
    levels: list[tuple[str, Label]] = field(default_factory=list)
    amount: Amount | None = None
    peril: str = ""
    other_names: list[str] = field(default_factory=list)  # What else a single factor may be called.
    qualifier: str = ""  # What stands beside an amount's name, which may be a peril.


def amount_and_qualifier(text: str) -> tuple[Amount | None, str]:
    """Read `Base rate`, or one with a further name, such as `Base rate (fire)` or `Fire base rate`."""
    name = text.replace("_", " ")
    if amount := amount_named(name):
        bracket = re.search(r".\((.*)\)", name)
        return amount, bracket[1] if bracket else ""
    if match := re.fullmatch(BASE_OF_A_PERIL, name):
        qualifier = match[1] or match[2]
        if amount_named(f"base rate ({qualifier})") and len(qualifier.split()) <= 3:
            return "base rate", qualifier
    return None, ""


def entries_of_row(headings: Headings, row: dict[int, Cell], above: dict[int, Cell]) -> list[Entry]:
    first = next(iter(row.values()))
    values = [(heading, row.get(heading.column)) for heading in headings.values]
    filled = [(heading, cell) for heading, cell in values if cell]
    amount, qualifier = _amount_of_row(headings, row)
    if amount and filled:
        return [Entry(cell, heading, amount=amount, qualifier=qualifier) for heading, cell in filled]
    if headings.factor and list(row) == [headings.factor.column]:
        return []
    for heading, cell in values:
        if not cell and (not filled or headings.across or beside_value_word(heading.text)):
            raise replace(first, column=heading.column).error(
                "The value is missing. Give one or, if the row is a title or a note, leave an empty row above it."
            )
    levels = []
    for number, axis in enumerate(headings.axes):
        # Only a further factor of a long table may be absent, and only an outer one of a wide table is written once.
        if not (number and axis.factor and axis.factor.column not in row):
            levels += _levels_of_axis(axis, row, above, is_outer=not axis.factor and axis is not headings.axes[-1])
    return [Entry(cell, heading, list(levels)) for heading, cell in filled]


def _amount_of_row(headings: Headings, row: dict[int, Cell]) -> tuple[Amount | None, str]:
    if not headings.axes:
        return amount_named(headings.values[0].text) or "base rate", ""
    axis = headings.axes[0]
    factor, level = (row[cell.column].text if cell and cell.column in row else "" for cell in (axis.factor, axis.level))
    amount, qualifier = amount_and_qualifier(factor)
    if amount:
        return amount, qualifier or level
    is_a_list = not factor and (axis.factor or says(axis.name, rf"{words.FACTOR}|{words.REMARK}"))
    if is_a_list or amount_named(level, may_be_short=False):
        return amount_and_qualifier(level)
    return amount_named(f"{factor} {level}", may_be_short=False), ""


def _levels_of_axis(
    axis: Axis, row: dict[int, Cell], above: dict[int, Cell], is_outer: bool
) -> list[tuple[str, Label]]:
    """Read a row's level of one factor or, where a long table names a pair as `age x zone`, of two."""
    level, low, high = (row.get(heading.column) if heading else None for heading in (axis.level, axis.low, axis.high))
    if is_outer and axis.level and not (level or low or high):
        level = above.get(axis.level.column)
    factor = above.get(axis.factor.column) if axis.factor else None
    if not (cell := low or high or level) or (axis.factor and not factor):
        raise next(iter(row.values())).error("The row lacks its factor or its level. Give both.")
    for written in filter(None, (level, low, high)):
        refuse_date(written)
    name = factor.text if factor else axis.name
    if low or high:
        band = band_between(low, high, axis.low.text if axis.low else "", axis.high.text if axis.high else "")
        if not (axis.low and axis.high):  # Each band reaches to the next.
            band = band._replace(high=math.nan) if axis.low else band._replace(low=math.nan)
        return [(name, Label(cell, band))]
    for separator in (CROSSED, r"\s*:\s*", r"\s*\|\s*", r"\s*/\s*"):
        names, labels = re.split(rf"{CROSSED}|\s*[:|/]\s*", name), re.split(separator, cell.text)
        if factor and len(names) == len(labels) > 1:
            return [(name, Label(replace(cell, value=label))) for name, label in zip(names, labels, strict=True)]
    return [(name, Label(cell))]


def name_perils(rows: list[tuple[Cell | None, list[Entry]]]) -> None:
    """Give rows the peril in their column. Where each is named once, over its rows, an empty cell repeats it."""
    named = [position for position, (cell, _) in enumerate(rows) if cell]
    names = [cell.text for cell, _ in rows if cell]
    is_named_once = named[:1] == [0] and 1 < len(set(names)) == len(names) and all(i + 1 not in named for i in named)
    peril = ""
    for cell, entries in rows:
        peril = cell.text if cell else peril if is_named_once else ""
        for entry in entries:
            is_of_policy = not cell and entry.amount not in (None, "base rate")
            entry.peril = "" if is_of_policy or says(peril, r"all( perils| covers)?|any|policy") else peril
