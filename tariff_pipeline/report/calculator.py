"""The workbook's calculators: formulas that give the rate of the levels that are chosen."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from xlsxwriter.utility import quote_sheetname, xl_range_abs

from tariff_models.factors import MISSING, Factor
from tariff_models.tariff import Kind, RateTable, Tariff
from tariff_pipeline.published.tariff import PublishedPerils
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.report.sheets import Book

FORMULA = "rate = sum(base terms) * product(multipliers) + product(interaction scores)"
PARTS: dict[Kind, str] = {
    "base": "Sum of base terms",
    "multiplier": "Product of multipliers",
    "interaction": "Added term",
}
MOST_TERMS, MOST_COLUMNS = 1_000_000, 16_384  # What a sheet holds.
FIRST_INPUT_ROW = 5  # Of the calculator, as Excel counts.
UNKNOWN = "unknown level"


def calculator(
    book: Book,
    sheet: Any,
    tariff: Tariff,
    ranges: Mapping[str, str],
    peril: str = "",
    given: Mapping[str, tuple[str, str]] | None = None,
) -> tuple[str, float]:
    """Each level is found by its position, and each table gives one term. Returns the rate's cell, and its value.

    `given` has a formula for each level, and its value. Formulas carry their values, for viewers that do not calculate.
    """
    sheet.set_column(0, 1, 28)
    sheet.set_column(2, 2, 12)
    sheet.write_string(0, 0, f"Calculator: {peril}" if peril else "Calculator", book.title)
    if sum(table.values.size for table in tariff.tables) > MOST_TERMS:
        sheet.write_string(1, 0, "This tariff has too many terms for a workbook. Use `tariff rate`.")
        return f"{quote_sheetname(sheet.name)}!A2", math.nan
    sheet.write_string(
        1, 0, "The levels come from the sheet Calculator." if given else "Choose a level for each factor."
    )
    sheet.write_row(FIRST_INPUT_ROW - 2, 0, ["Factor", "Level", "Position"], book.heading)
    positions, codes = {}, {}
    for row, factor in enumerate(tariff.factors, FIRST_INPUT_ROW - 1):
        levels, positions[factor.name] = ranges[factor.name], f"C{row + 1}"
        sheet.write_string(row, 0, factor.name)
        if given:
            formula, level = given[factor.name]
            sheet.write_formula(row, 1, f"={formula}", None, level)
        else:
            sheet.write_string(row, 1, level := str(factor.base), book.input)
            sheet.data_validation(row, 1, row, 1, {"validate": "list", "source": f"={levels}"})
        codes[factor.name] = factor.code(level) if level in factor.levels else -1
        # EXACT, because = ignores case and lookups take * and ? for wildcards.
        formula = f"=SUMPRODUCT(EXACT({levels},B{row + 1})*(ROW({levels})-MIN(ROW({levels}))+1))"
        sheet.write_formula(row, 2, formula, None, codes[factor.name] + 1)

    first = FIRST_INPUT_ROW + len(positions) + 1
    known, row = f"MIN(C{FIRST_INPUT_ROW}:C{first - 2})>0", first + 5
    is_known = min(codes.values()) >= 0
    sheet.write_row(row - 1, 0, ["Table", "In this rate"], book.heading)
    places = _terms(book, tariff, peril)
    for line, (kind, label) in enumerate(PARTS.items(), first - 1):
        start, values = row + 1, []
        for table in tariff.of_kind(kind):
            where, (place, is_grid) = [positions[name] for name in table.factors], places[table]
            if not is_grid:
                steps = (f"{n // 8}*({p}-1)" for n, p in zip(table.values.strides, where, strict=True))
                where = ["+".join(["1", *steps]), "1"]
            values.append(float(table.values[tuple(codes[name] for name in table.factors)]) * is_known)
            sheet.write_string(row, 0, " x ".join(table.factors) or kind, book.text)
            sheet.write_formula(row, 1, f"=IF({known},INDEX({place},{','.join(where)}),0)", book.small, values[-1])
            row += 1
        function, result = ("SUM", sum(values)) if kind == "base" else ("PRODUCT", math.prod(values))
        result = result if values else float(kind == "multiplier")
        sheet.write_string(line, 0, label)
        sheet.write_formula(line, 1, f"={function}(B{start}:B{row})" if values else f"={result}", book.small, result)
    sheet.write_string(first + 2, 0, "Rate", book.result)
    rate = float(tariff.evaluate({n: np.array([c]) for n, c in codes.items()}, 1)[0]) if is_known else math.nan
    formula = f'=IF({known},B{first}*B{first + 1}+B{first + 2},"{UNKNOWN}")'
    sheet.write_formula(first + 2, 1, formula, book.result, _shown(rate))
    return f"{quote_sheetname(sheet.name)}!B{first + 3}", rate


def perils_calculator(
    book: Book, sheet: Any, published: PublishedPerils, ranges: Mapping[str, Mapping[str, str]]
) -> None:
    """One choice for each factor and each cover. Every peril has a calculator of its own, which reads them."""
    sheet.set_column(0, 2, 28)
    sheet.write_string(0, 0, "Calculator", book.title)
    sheet.write_string(1, 0, "Choose a level for each factor, or type a number where one stands. Then the covers.")
    sheet.write_row(FIRST_INPUT_ROW - 2, 0, ["Factor", "Level"], book.heading)
    given = _choices(book, sheet, published)
    first = row = FIRST_INPUT_ROW + len(published.codings) + 1
    sheet.write_row(row - 1, 0, ["Peril", "Covered", "Rate"], book.heading)
    total = published.fixed_expense
    for name, part in published.perils.items():
        own = book.sheet(f"{name[:15]} calculator")
        cell, rate = calculator(book, own, part.tariff, ranges[name], name, given[name])
        sheet.write_string(row, 0, name, book.text)
        formula = f"={cell}"
        if published.cover(name):
            sheet.write_string(row, 1, "yes", book.input)
            sheet.data_validation(row, 1, row, 1, {"validate": "list", "source": ["yes", "no"]})
            formula = f'=IF(B{row + 1}="no",0,IF(B{row + 1}="yes",{cell},"yes or no?"))'
        else:
            sheet.write_string(row, 1, "always")
        sheet.write_formula(row, 2, formula, book.small, _shown(rate))
        row, total = row + 1, total + rate
    sheet.write_string(row, 0, "Fixed expense")
    sheet.write_number(row, 2, published.fixed_expense, book.small)
    terms = f"C{first + 1}:C{row + 1}"
    sheet.write_row(row + 1, 0, ["Rate", ""], book.result)
    formula = f'=IF(COUNT({terms})={row + 1 - first},SUM({terms}),"{UNKNOWN}")'
    sheet.write_formula(row + 1, 2, formula, book.result, _shown(total))


def _choices(book: Book, sheet: Any, published: PublishedPerils) -> dict[str, dict[str, tuple[str, str]]]:
    """Write the inputs. Returns each peril's formula for each level, with its first value."""
    lists, column = book.sheet("Choices"), 0
    given: dict[str, dict[str, tuple[str, str]]] = {name: {} for name in published.perils}

    def listed(title: str, values: list[Any]) -> str:
        nonlocal column
        lists.write_string(0, column, title, book.heading)
        for row, value in enumerate(values, 1):
            (lists.write_string if isinstance(value, str) else lists.write_number)(row, column, value)
        column += 1
        return f"{quote_sheetname(lists.name)}!{xl_range_abs(1, column - 1, len(values), column - 1)}"

    for row, name in enumerate(published.codings, FIRST_INPUT_ROW - 1):
        users = {peril: part for peril, part in published.perils.items() if name in part.codings}
        factors, cell = [part.tariff.factor(name) for part in users.values()], f"Calculator!B{row + 1}"
        sheet.write_string(row, 0, name, book.text)
        if len({str(part.codings[name]) for part in users.values()}) == 1:
            levels = list(dict.fromkeys(level for factor in factors for level in factor.levels))
            common = [level for level in (factors[0].base, *levels) if all(level in f.levels for f in factors)]
            sheet.write_string(row, 1, start := str([*common, factors[0].base][0]), book.input)
            sheet.data_validation(row, 1, row, 1, {"validate": "list", "source": f"={listed(name, levels)}"})
            for peril in users:
                given[peril][name] = f'{cell}&""', start
            continue
        # Each peril has bands of its own, from the policies with its cover.
        bounds = next(iter(users.values())).spec(name).bounds
        number = bounds[min(max(band_names(bounds).index(str(factors[0].base)) - 1, 0), len(bounds) - 1)]
        sheet.write_number(row, 1, number, book.number_input)
        for peril, part in users.items():
            bounds = part.spec(name).bounds
            bands = band_names(bounds)[:-1]
            names, starts = listed(f"{name} of {peril}", bands), listed("from", [-1e300, *bounds])
            formula = f'IF(ISNUMBER({cell}),INDEX({names},MATCH({cell},{starts},1)),IF({cell}="","{MISSING}",""))'
            given[peril][name] = formula, bands[np.searchsorted(bounds, number, side="right")]
    return given


def _shown(rate: float) -> float | str:
    return UNKNOWN if math.isnan(rate) else rate


def _terms(book: Book, tariff: Tariff, peril: str) -> dict[RateTable, tuple[str, bool]]:
    """Write each table whole, a pair's as a grid on a sheet of its own. Returns their ranges, and which are grids."""
    listing, row, places = book.sheet(f"{peril[:20]} terms") if peril else book.book.add_worksheet("Terms"), 3, {}
    book.table(listing, 2, pd.DataFrame(columns=["kind", *tariff.names, "value"]), FORMULA, headings=str)
    last = len(tariff.names) + 1
    for table in tariff.tables:
        factors = [tariff.factor(name) for name in table.factors]
        if len(factors) == 2 and len(factors[1].levels) < MOST_COLUMNS:
            places[table] = _grid(book, table, factors[0], factors[1], peril), True
            continue
        cells = xl_range_abs(row, last, row + table.values.size - 1, last)
        places[table] = f"{quote_sheetname(listing.name)}!{cells}", False
        columns = [tariff.names.index(f.name) + 1 for f in factors]
        for levels, value in zip(product(*(f.levels for f in factors)), table.values.ravel().tolist(), strict=True):
            for column, text in zip([0, *columns], [table.kind, *levels], strict=True):
                listing.write_string(row, column, text, book.text)
            listing.write_number(row, last, value, book.small)
            row += 1
    return places


def _grid(book: Book, table: RateTable, down: Factor, across: Factor, peril: str) -> str:
    name = f"{peril[:8]} {down.name[:7]} x {across.name[:7]}" if peril else f"{down.name[:12]} x {across.name[:11]}"
    sheet, grid = book.sheet(name), pd.DataFrame(table.values, columns=list(across.levels))
    grid.insert(0, down.name, down.levels, allow_duplicates=True)
    title = f"{table.kind.capitalize()}{f' of {peril}' * bool(peril)}: {down.name} (down) by {across.name} (across)"
    book.table(sheet, 2, grid, title, str)
    sheet.freeze_panes(3, 1)
    return f"{quote_sheetname(sheet.name)}!{xl_range_abs(3, 1, 2 + len(grid), len(across.levels))}"
