"""The published tariff as a workbook. Text is always written as text, so that no level becomes a formula."""

import math
import re
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import quote_sheetname, xl_range_abs

from tariff_models.algebra import base_rate, is_product, relativities
from tariff_models.factors import Factor
from tariff_models.tariff import Kind, RateTable, Tariff
from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.published.tariff import PublishedTariff

FORMULA = "rate = sum(base terms) * product(multipliers) + product(interaction scores)"
PARTS: dict[Kind, str] = {
    "base": "Sum of base terms",
    "multiplier": "Product of multipliers",
    "interaction": "Added term",
}
MOST_TERMS, MOST_COLUMNS = 1_000_000, 16_384  # What a sheet holds.
FIRST_INPUT_ROW = 5  # Of the calculator, as Excel counts.


def write_workbook(
    path: Path, published: PublishedTariff, selected: pd.DataFrame, diagnostics: dict[str, pd.DataFrame]
) -> None:
    book = _Book(path)
    summary, calculator = book.sheet("Tariff"), book.sheet("Calculator")
    book.reserve("Terms", "Diagnostics", "History")
    _summary(book, summary, published)
    ranges = {}
    for factor in published.tariff.factors:
        sheet, own = book.sheet(factor.name), selected[selected["factor"] == factor.name]
        table = own.drop(columns=["factor", "credibility_constant", "selected"])
        table.insert(1, "relativity", relativities(published.before_expense, factor.name))
        book.table(sheet, 2, table.dropna(axis=1, how="all"), title=factor.name)
        sheet.freeze_panes(3, 1)
        ranges[factor.name] = f"{quote_sheetname(sheet.name)}!$A$4:$A${3 + len(table)}"
    _calculator(book, calculator, published.tariff, ranges)
    sheet, row = book.book.add_worksheet("Diagnostics"), 2
    for title, table in diagnostics.items():
        book.table(sheet, row, table.dropna(axis=1, how="all"), title)
        row += len(table) + 5
    try:
        book.book.close()
    except FileCreateError as error:
        raise OSError(str(error)) from None


class _Book:
    def __init__(self, path: Path) -> None:
        self.book = xlsxwriter.Workbook(path, {"in_memory": True})
        add = self.book.add_format
        self.title, self.bold = add({"bold": True, "font_size": 14}), add({"bold": True})
        heading = {"bold": True, "bg_color": "#1d5fa8", "font_color": "white", "text_wrap": True, "valign": "top"}
        self.heading, self.number_heading = add(heading), add(heading | {"align": "right"})
        self.text, self.small, self.large = (
            add({"num_format": "@"}),
            add({"num_format": "0.000000"}),
            add({"num_format": "#,##0.00"}),
        )
        self.input = add({"num_format": "@", "bg_color": "#fff6d6", "border": 1})
        self.result = add({"bold": True, "num_format": "#,##0.000000", "top": 1})
        self._taken: set[str] = set()

    def reserve(self, *names: str) -> None:
        self._taken |= {name.lower() for name in names}

    def sheet(self, title: str) -> Any:
        stem = name = re.sub(r"[^\w \-]", "_", title)[:26].strip() or "factor"
        number = 1
        while name.lower() in self._taken:
            number += 1
            name = f"{stem} {number}"
        self.reserve(name)
        return self.book.add_worksheet(name)

    def table(self, sheet: Any, row: int, frame: pd.DataFrame, title: str, headings: Any = words) -> None:
        sheet.write_string(row - 2, 0, title, self.title)
        sheet.fit_to_pages(1, 0)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        sheet.set_column(0, 0, 26)
        sheet.set_column(1, max(frame.shape[1], 1), 16)
        for column, (name, values) in enumerate(frame.items()):
            sheet.write_string(
                row, column, headings(str(name)), self.number_heading if values.dtype.kind in "fi" else self.heading
            )
            large = values.dtype.kind == "f" and values.abs().max() >= 1000
            for i, value in enumerate(values.tolist(), row + 1):
                if isinstance(value, bool | int):
                    sheet.write(i, column, value)
                elif isinstance(value, float) and np.isfinite(value):
                    sheet.write_number(i, column, value, self.large if large else self.small)
                elif not is_blank(value):
                    sheet.write_string(i, column, str(value), self.text)


def _summary(book: _Book, sheet: Any, published: PublishedTariff) -> None:
    manifest = published.manifest
    sheet.set_column(0, 0, 26)
    sheet.set_column(1, 1, 40)
    sheet.write_string(0, 0, published.label, book.title)
    sheet.write_string(2, 0, "Base rate", book.bold)
    number = book.book.add_format({"bold": True, "align": "left"})
    sheet.write_number(2, 1, base_rate(published.before_expense), number)
    if expense := published.fixed_expense:
        sheet.write_string(3, 0, "Fixed expense", book.bold)
        sheet.write_number(3, 1, expense, number)
    facts = {
        "Target": words(manifest["target"]),
        "Model": manifest["model"],
        "Published at": manifest["published_at"],
        "Dagster run": manifest["run_id"],
        **{f"Base level of {f.name}": f.base for f in published.tariff.factors},
    }
    for row, (label, value) in enumerate(facts.items(), 3 + bool(expense)):
        sheet.write_string(row, 0, label)
        sheet.write_string(row, 1, value, book.text)
    formula = "Use the calculator: here a relativity holds only with the other factors at their base levels."
    if is_product(published.before_expense):
        formula = "A rate is the base rate times one relativity from each factor's sheet"
        if any(len(table.factors) > 1 for table in published.tariff.tables):
            formula += ", and one from each table over several factors"
        formula += ", plus the fixed expense." if expense else "."
    sheet.write_string(len(facts) + 5, 0, formula)


def _terms(book: _Book, tariff: Tariff) -> dict[RateTable, str]:
    """Write each table whole, a pair's as a grid on a sheet of its own. Returns the ranges of their values."""
    listing, row, places = book.book.add_worksheet("Terms"), 3, {}
    book.table(listing, 2, pd.DataFrame(columns=["kind", *tariff.names, "value"]), FORMULA, headings=str)
    last = len(tariff.names) + 1
    for table in tariff.tables:
        factors = [tariff.factor(name) for name in table.factors]
        if len(factors) == 2 and len(factors[1].levels) < MOST_COLUMNS:
            places[table] = _grid(book, table, factors[0], factors[1])
            continue
        places[table] = f"Terms!{xl_range_abs(row, last, row + table.values.size - 1, last)}"
        columns = [tariff.names.index(f.name) + 1 for f in factors]
        for levels, value in zip(product(*(f.levels for f in factors)), table.values.ravel().tolist(), strict=True):
            for column, text in zip([0, *columns], [table.kind, *levels], strict=True):
                listing.write_string(row, column, text, book.text)
            listing.write_number(row, last, value, book.small)
            row += 1
    return places


def _grid(book: _Book, table: RateTable, down: Factor, across: Factor) -> str:
    sheet = book.sheet(f"{down.name[:12]} x {across.name[:11]}")
    grid = pd.DataFrame(table.values, columns=list(across.levels))
    grid.insert(0, down.name, down.levels, allow_duplicates=True)
    book.table(sheet, 2, grid, f"{table.kind.capitalize()}: {down.name} (down) by {across.name} (across)", str)
    sheet.freeze_panes(3, 1)
    return f"{quote_sheetname(sheet.name)}!{xl_range_abs(3, 1, 2 + len(grid), len(across.levels))}"


def _calculator(book: _Book, sheet: Any, tariff: Tariff, ranges: dict[str, str]) -> None:
    """Each level is found by its position, and each table gives one term to the rate.

    Formulas carry their values at the base levels, for viewers that do not calculate.
    """
    sheet.set_column(0, 1, 28)
    sheet.set_column(2, 2, 12)
    sheet.write_string(0, 0, "Calculator", book.title)
    if sum(table.values.size for table in tariff.tables) > MOST_TERMS:
        sheet.write_string(1, 0, "This tariff has too many terms for a workbook. Use `tariff rate`.")
        return
    sheet.write_string(1, 0, "Choose a level for each factor.")
    sheet.write_row(FIRST_INPUT_ROW - 2, 0, ["Factor", "Level", "Position"], book.heading)
    positions, bases = {}, {f.name: f.code(f.base) for f in tariff.factors}
    for row, factor in enumerate(tariff.factors, FIRST_INPUT_ROW - 1):
        levels, positions[factor.name] = ranges[factor.name], f"C{row + 1}"
        sheet.write_string(row, 0, factor.name)
        sheet.write_string(row, 1, factor.base, book.input)
        sheet.data_validation(row, 1, row, 1, {"validate": "list", "source": f"={levels}"})
        # EXACT, because = ignores case and lookups take * and ? for wildcards.
        formula = f"=SUMPRODUCT(EXACT({levels},B{row + 1})*(ROW({levels})-3))"
        sheet.write_formula(row, 2, formula, None, bases[factor.name] + 1)

    first = FIRST_INPUT_ROW + len(positions) + 1
    known, row = f"MIN(C{FIRST_INPUT_ROW}:C{first - 2})>0", first + 5
    sheet.write_row(row - 1, 0, ["Table", "In this rate"], book.heading)
    places = _terms(book, tariff)
    for line, (kind, label) in enumerate(PARTS.items(), first - 1):
        start, values = row + 1, []
        for table in tariff.of_kind(kind):
            where = [positions[name] for name in table.factors]
            if places[table].startswith("Terms!"):
                where = [
                    "+".join(["1", *(f"{n // 8}*({p}-1)" for n, p in zip(table.values.strides, where, strict=True))]),
                    "1",
                ]
            values.append(float(table.values[tuple(bases[name] for name in table.factors)]))
            sheet.write_string(row, 0, " x ".join(table.factors) or kind, book.text)
            sheet.write_formula(
                row, 1, f"=IF({known},INDEX({places[table]},{','.join(where)}),0)", book.small, values[-1]
            )
            row += 1
        function, result = ("SUM", sum(values)) if kind == "base" else ("PRODUCT", math.prod(values))
        result = result if values else float(kind == "multiplier")
        sheet.write_string(line, 0, label)
        sheet.write_formula(line, 1, f"={function}(B{start}:B{row})" if values else f"={result}", book.small, result)
    sheet.write_string(first + 2, 0, "Rate", book.result)
    formula = f'=IF({known},B{first}*B{first + 1}+B{first + 2},"unknown level")'
    sheet.write_formula(
        first + 2, 1, formula, book.result, float(tariff.evaluate({n: np.array([c]) for n, c in bases.items()}, 1)[0])
    )
