"""The workbook's calculators: formulas that give the rate of the levels that are chosen.

Every formula is written with its value, for viewers that do not calculate.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from xlsxwriter.utility import xl_range_abs

from tariff_models.arrays import Codes, Floats
from tariff_models.factors import MISSING, Factor
from tariff_models.tariff import Kind, RateTable, Tariff
from tariff_pipeline.manual.own_workbook import Place, TermPlace
from tariff_pipeline.published.level_codes import UNSEEN, strides_of
from tariff_pipeline.published.tariff import PublishedPerils
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.report.sheets import TABLE_ROW, Sheet, WorkbookWriter, cell, on_sheet

RATE_FORMULA = "rate = sum(base terms) * product(multipliers) + product(interaction scores)"
SUBTOTALS: dict[Kind, str] = {
    "base": "Sum of base terms",
    "multiplier": "Product of multipliers",
    "interaction": "Added term",
}
MOST_TERMS = 1_000_000  # About the rows of a sheet.
MOST_COLUMNS = 16_384
MOST_BANDS = 100  # That a formula lists.
FIRST_INPUT_ROW = 4
UNKNOWN = "unknown level"


class Level(NamedTuple):
    """A formula that gives a factor's level, and the level that it gives at first."""

    formula: str
    value: str


class Rate(NamedTuple):
    """The cell with a calculator's rate, and the rate that it shows at first."""

    cell: str
    value: float


class TermCells(NamedTuple):
    """The range that holds a table's terms: as a grid, or else in one column.

    For each factor of a grid, `starts` has the first level of each of its rows or columns.
    """

    cells: str
    first: Place
    starts: Sequence[Codes] = ()


def write_calculator(
    book: WorkbookWriter,
    sheet: Sheet,
    tariff: Tariff,
    level_ranges: Mapping[str, str],
    peril: str = "",
    linked_levels: Mapping[str, Level] | None = None,
    minimum: float = 0.0,
) -> Rate:
    """Write one tariff's calculator. From the top: the levels, three subtotals, any minimum, the rate, the terms.

    `level_ranges` has the cells that list each factor's levels. A peril takes `linked_levels` in place of inputs.
    """
    sheet.set_column(0, 1, 28)
    sheet.set_column(2, 2, 12)
    sheet.write_string(0, 0, f"Calculator: {peril}" if peril else "Calculator", book.title)
    if sum(table.values.size for table in tariff.tables) > MOST_TERMS:
        sheet.write_string(1, 0, "This tariff has too many terms for a workbook. Use `tariff rate`.")
        return Rate(on_sheet(sheet, "A2"), math.nan)
    codes = _write_levels(book, sheet, tariff, level_ranges, linked_levels)
    position_cells = {name: cell(row, 2) for row, name in enumerate(tariff.names, FIRST_INPUT_ROW)}
    after_levels = FIRST_INPUT_ROW + len(tariff.names)
    all_known = f"MIN({cell(FIRST_INPUT_ROW, 2)}:{cell(after_levels - 1, 2)})>0"
    is_known = UNSEEN not in codes.values()

    subtotal_rows = range(after_levels + 1, after_levels + 1 + len(SUBTOTALS))
    rate_row = subtotal_rows.stop + bool(minimum)
    sheet.write_row(rate_row + 2, 0, ["Table", "In this rate"], book.heading)
    term_cells = _write_terms(book, tariff, peril)
    row = rate_row + 3
    for subtotal_row, (kind, label) in zip(subtotal_rows, SUBTOTALS.items(), strict=True):
        first_row, terms = row, []
        for table in tariff.of_kind(kind):
            term = float(table.values[tuple(codes[name] for name in table.factors)]) if is_known else 0.0
            formula = f"=IF({all_known},{_look_up(table, term_cells[table], position_cells)},0)"
            sheet.write_string(row, 0, " x ".join(table.factors) or kind, book.text)
            sheet.write_formula(row, 1, formula, book.small_number, term)
            terms.append(term)
            row += 1
        formula, subtotal = _subtotal(kind, terms, f"{cell(first_row, 1)}:{cell(row - 1, 1)}")
        sheet.write_string(subtotal_row, 0, label)
        sheet.write_formula(subtotal_row, 1, formula, book.small_number, subtotal)

    rate = math.nan
    if is_known:
        rate = float(tariff.evaluate({name: np.array([code]) for name, code in codes.items()}, 1)[0])
    base, multiplier, added = (cell(subtotal_row, 1) for subtotal_row in subtotal_rows)
    formula, rate = _with_minimum(book, sheet, rate_row - 1, 1, f"{base}*{multiplier}+{added}", rate, minimum)
    formula = f'=IF({all_known},{formula},"{UNKNOWN}")'
    sheet.write_string(rate_row, 0, "Rate", book.result)
    sheet.write_formula(rate_row, 1, formula, book.result, _shown(rate))
    return Rate(on_sheet(sheet, cell(rate_row, 1)), rate)


def _with_minimum(
    book: WorkbookWriter, sheet: Sheet, row: int, column: int, formula: str, rate: float, minimum: float
) -> tuple[str, float]:
    """Write the minimum rate, if there is one. Return a rate's formula and its value, both raised to it."""
    if not minimum:
        return formula, rate
    sheet.write_string(row, 0, "Minimum rate")
    sheet.write_number(row, column, minimum, book.small_number)
    return f"MAX({formula},{cell(row, column)})", float(np.maximum(rate, minimum))


def _write_levels(
    book: WorkbookWriter,
    sheet: Sheet,
    tariff: Tariff,
    level_ranges: Mapping[str, str],
    linked_levels: Mapping[str, Level] | None,
) -> dict[str, int]:
    """Write each factor's level, and its position from 1, which is 0 if it is unknown. Return the levels' codes."""
    hint = "Choose the levels on the sheet Calculator." if linked_levels else "Choose a level for each factor."
    sheet.write_string(1, 0, hint)
    sheet.write_row(FIRST_INPUT_ROW - 1, 0, ["Factor", "Level", "Position"], book.heading)
    codes = {}
    for row, factor in enumerate(tariff.factors, FIRST_INPUT_ROW):
        levels = level_ranges[factor.name]
        sheet.write_string(row, 0, factor.name)
        if linked_levels:
            formula, level = linked_levels[factor.name]
            sheet.write_formula(row, 1, f"={formula}", None, level)
        else:
            level = str(factor.base)
            _write_choice(book, sheet, row, level, choices=f"={levels}")
        codes[factor.name] = factor.code(level) if level in factor.levels else UNSEEN
        # EXACT, because = ignores case and lookups take * and ? for wildcards.
        formula = f"=SUMPRODUCT(EXACT({levels},{cell(row, 1)})*(ROW({levels})-MIN(ROW({levels}))+1))"
        sheet.write_formula(row, 2, formula, None, codes[factor.name] + 1)
    return codes


def _write_choice(book: WorkbookWriter, sheet: Sheet, row: int, chosen: str, choices: str | list[str]) -> None:
    """Write an input with a drop-down list."""
    sheet.write_string(row, 1, chosen, book.input)
    sheet.data_validation(row, 1, row, 1, {"validate": "list", "source": choices})


def _look_up(table: RateTable, terms: TermCells, position_cells: Mapping[str, str]) -> str:
    """Return the formula for a table's term at the chosen levels."""
    if terms.starts:
        places = [position_cells[name] for name in table.factors]
        for axis, starts in enumerate(terms.starts):
            if len(starts) < table.values.shape[axis]:
                places[axis] = f"MATCH({places[axis]},{{{','.join(map(str, starts + 1))}}},1)"
        return f"INDEX({terms.cells},{','.join(places)})"
    steps = [f"+{stride}*({position_cells[name]}-1)" for name, stride in strides_of(table).items()]
    return f"INDEX({terms.cells},1{''.join(steps)},1)"


def _subtotal(kind: Kind, terms: list[float], cells: str) -> tuple[str, float]:
    """Return the formula that combines the terms of one kind, and its value."""
    if not terms:
        neutral = 1.0 if kind == "multiplier" else 0.0
        return f"={neutral}", neutral
    if kind == "base":
        return f"=SUM({cells})", sum(terms)
    return f"=PRODUCT({cells})", math.prod(terms)


def _shown(rate: float) -> float | str:
    return UNKNOWN if math.isnan(rate) else rate


def _write_terms(book: WorkbookWriter, tariff: Tariff, peril: str) -> dict[RateTable, TermCells]:
    """Write each table whole: a pair's as a grid on a separate sheet, and the others in one list."""
    listing = book.add_sheet(f"{peril[:20]} terms") if peril else book.workbook.add_worksheet("Terms")
    headings = pd.DataFrame(columns=["kind", *tariff.names, "value"])
    book.write_table(listing, TABLE_ROW, headings, RATE_FORMULA, heading_of=str)
    row, value_column = TABLE_ROW + 1, len(tariff.names) + 1
    term_cells = {}
    for table in tariff.tables:
        factors = [tariff.factor(name) for name in table.factors]
        if len(factors) == 2 and len(factors[1].levels) < MOST_COLUMNS:
            term_cells[table] = _write_grid(book, table, factors[0], factors[1], peril)
            continue
        cells = xl_range_abs(row, value_column, row + table.values.size - 1, value_column)
        term_cells[table] = TermCells(on_sheet(listing, cells), (listing.name, row + 1, value_column))
        columns = [tariff.names.index(name) + 1 for name in table.factors]
        combinations = product(*(factor.levels for factor in factors))
        for levels, value in zip(combinations, table.values.ravel().tolist(), strict=True):
            listing.write_string(row, 0, table.kind, book.text)
            for column, level in zip(columns, levels, strict=True):
                listing.write_string(row, column, level, book.text)
            listing.write_number(row, value_column, value, book.small_number)
            row += 1
    book.term_places[peril] = [
        TermPlace(kind=table.kind, factors=[*table.factors], first=first, starts=[axis.tolist() for axis in starts])
        for table, (_, first, starts) in term_cells.items()
    ]
    return term_cells


def _write_grid(book: WorkbookWriter, table: RateTable, down: Factor, across: Factor, peril: str) -> TermCells:
    """Write a pair's table on a new sheet."""
    if peril:
        sheet = book.add_sheet(f"{peril[:8]} {down.name[:7]} x {across.name[:7]}")
        subject = f"{table.kind.capitalize()} of {peril}"
    else:
        sheet = book.add_sheet(f"{down.name[:12]} x {across.name[:11]}")
        subject = table.kind.capitalize()
    (rows, row_names), (columns, column_names) = _bands(down, table.values), _bands(across, table.values.T)
    grid = pd.DataFrame(table.values[np.ix_(rows, columns)], columns=column_names)
    grid.insert(0, down.name, row_names, allow_duplicates=True)
    book.write_table(sheet, TABLE_ROW, grid, f"{subject}: {down.name} (down) by {across.name} (across)", heading_of=str)
    sheet.freeze_panes(TABLE_ROW + 1, 1)
    cells = xl_range_abs(TABLE_ROW + 1, 1, TABLE_ROW + len(rows), len(columns))
    return TermCells(on_sheet(sheet, cells), (sheet.name, TABLE_ROW + 2, 1), starts=(rows, columns))


def _bands(factor: Factor, rows: Floats) -> tuple[Codes, list[str]]:
    """Join the neighbouring levels of an ordered factor that have the same terms. Return each band's start and name."""
    is_start = np.append(True, ~np.isclose(rows[1:], rows[:-1], rtol=1e-12, atol=0).all(axis=1))
    is_start |= np.array(factor.levels) == MISSING
    starts = np.flatnonzero(is_start) if factor.ordered and is_start.sum() <= MOST_BANDS else np.arange(len(rows))
    ends = [(factor.levels[start], factor.levels[stop - 1]) for start, stop in pairwise([*starts, len(rows)])]
    return starts, [first if first == last else f"{first} .. {last}" for first, last in ends]


def write_perils_calculator(
    book: WorkbookWriter, sheet: Sheet, published: PublishedPerils, level_ranges: Mapping[str, Mapping[str, str]]
) -> None:
    """Write one input for each factor and each cover, and for every peril a calculator that reads them."""
    sheet.set_column(0, 2, 28)
    sheet.write_string(0, 0, "Calculator", book.title)
    sheet.write_string(
        1, 0, "Choose a level for each factor, or type a number where one is shown. Then choose the covers."
    )
    sheet.write_row(FIRST_INPUT_ROW - 1, 0, ["Factor", "Level"], book.heading)
    linked_levels = _write_shared_inputs(book, sheet, published)

    first_row = FIRST_INPUT_ROW + len(published.codings) + 2
    sheet.write_row(first_row - 1, 0, ["Peril", "Covered", "Rate"], book.heading)
    total = published.fixed_expense
    for row, (name, part) in enumerate(published.perils.items(), first_row):
        peril_sheet = book.add_sheet(f"{name[:15]} calculator")
        rate = write_calculator(book, peril_sheet, part.tariff, level_ranges[name], name, linked_levels[name])
        sheet.write_string(row, 0, name, book.text)
        if published.cover(name):
            _write_choice(book, sheet, row, "yes", choices=["yes", "no"])
            formula = f'=IF({cell(row, 1)}="no",0,IF({cell(row, 1)}="yes",{rate.cell},"yes or no?"))'
        else:
            sheet.write_string(row, 1, "always")
            formula = f"={rate.cell}"
        sheet.write_formula(row, 2, formula, book.small_number, _shown(rate.value))
        total += rate.value

    expense_row = first_row + len(published.perils)
    sheet.write_string(expense_row, 0, "Fixed expense")
    sheet.write_number(expense_row, 2, published.fixed_expense, book.small_number)
    amounts = f"{cell(first_row, 2)}:{cell(expense_row, 2)}"
    formula, total = _with_minimum(book, sheet, expense_row + 1, 2, f"SUM({amounts})", total, published.minimum_rate)
    formula = f'=IF(COUNT({amounts})={len(published.perils) + 1},{formula},"{UNKNOWN}")'
    rate_row = expense_row + 1 + bool(published.minimum_rate)
    sheet.write_row(rate_row, 0, ["Rate", ""], book.result)
    sheet.write_formula(rate_row, 2, formula, book.result, _shown(total))


class _Lists:
    """The sheet with the lists that drop-downs and formulas refer to, side by side."""

    def __init__(self, book: WorkbookWriter) -> None:
        self._book = book
        self._sheet = book.add_sheet("Choices")
        self._next_column = 0

    def add(self, title: str, values: Sequence[str | float]) -> str:
        """Write a list, and return its range."""
        column = self._next_column
        self._next_column += 1
        self._sheet.write_string(0, column, title, self._book.heading)
        for row, value in enumerate(values, 1):
            if isinstance(value, str):
                self._sheet.write_string(row, column, value)
            else:
                self._sheet.write_number(row, column, value)
        return on_sheet(self._sheet, xl_range_abs(1, column, len(values), column))


def _write_shared_inputs(book: WorkbookWriter, sheet: Sheet, published: PublishedPerils) -> dict[str, dict[str, Level]]:
    """Write an input for each factor. Return, for each peril, how its levels follow from them."""
    lists = _Lists(book)
    linked_levels: dict[str, dict[str, Level]] = {peril: {} for peril in published.perils}
    for row, name in enumerate(published.codings, FIRST_INPUT_ROW):
        perils = {peril: part for peril, part in published.perils.items() if name in part.codings}
        factors = [part.tariff.factor(name) for part in perils.values()]
        input_cell = f"Calculator!{cell(row, 1)}"
        sheet.write_string(row, 0, name, book.text)
        if len({str(part.codings[name]) for part in perils.values()}) == 1:
            levels = list(dict.fromkeys(level for factor in factors for level in factor.levels))
            chosen = _level_that_all_have(factors)
            _write_choice(book, sheet, row, chosen, choices=f"={lists.add(name, levels)}")
            for peril in perils:
                linked_levels[peril][name] = Level(f'{input_cell}&""', chosen)
        else:
            # The perils' bands differ, each found from the policies with its cover. So the input is a number.
            bounds = {peril: part.spec(name).bounds for peril, part in perils.items()}
            number = _bound_of_band(str(factors[0].base), next(iter(bounds.values())))
            sheet.write_number(row, 1, number, book.number_input)
            for peril in perils:
                linked_levels[peril][name] = _band_of(input_cell, number, bounds[peril], lists, f"{name} of {peril}")
    return linked_levels


def _level_that_all_have(factors: list[Factor]) -> str:
    """Choose the first factor's base level if all have it, or if they have no level in common."""
    base = str(factors[0].base)
    candidates = (base, *factors[0].levels)
    return next((level for level in candidates if all(level in factor.levels for factor in factors)), base)


def _bound_of_band(band: str, bounds: list[float]) -> float:
    """Return a band's lower bound, or the nearest bound for the two bands that have none."""
    position = band_names(bounds).index(band) - 1
    return bounds[min(max(position, 0), len(bounds) - 1)]


def _band_of(input_cell: str, number: float, bounds: list[float], lists: _Lists, title: str) -> Level:
    """Return the formula for the band of the number in a cell."""
    bands = band_names(bounds)[:-1]  # The last is that of a missing value.
    names = lists.add(title, bands)
    starts = lists.add("from", [-1e300, *bounds])
    band = f"INDEX({names},MATCH({input_cell},{starts},1))"
    formula = f'IF(ISNUMBER({input_cell}),{band},IF({input_cell}="","{MISSING}",""))'
    return Level(formula, bands[np.searchsorted(bounds, number, side="right")])
