"""The published tariff as a workbook. Text is always written as text, so that no level becomes a formula."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import quote_sheetname, xl_col_to_name

from tariff_models.algebra import base_rate, relativities
from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.published.tariff import PublishedTariff

MOST_TERMS = 100_000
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
        table = own.drop(columns=["factor", "credibility_constant"]).rename(columns={"selected": "before loadings"})
        table.insert(1, "relativity", relativities(published.tariff, factor.name))
        if np.allclose(table["relativity"], table["before loadings"]):
            del table["before loadings"]
        book.table(sheet, 2, table.dropna(axis=1, how="all"), title=factor.name)
        sheet.freeze_panes(3, 1)
        ranges[factor.name] = f"{quote_sheetname(sheet.name)}!$A$4:$A${3 + len(table)}"
    _calculator(book, calculator, published, ranges)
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
    sheet.write_number(2, 1, base_rate(published.tariff), book.book.add_format({"bold": True, "align": "left"}))
    facts = {
        "Target": words(manifest["target"]),
        "Model": manifest["model"],
        "Published at": manifest["published_at"],
        "Dagster run": manifest["run_id"],
        **{f"Base level of {f.name}": f.base for f in published.tariff.factors},
    }
    for row, (label, value) in enumerate(facts.items(), 3):
        sheet.write_string(row, 0, label)
        sheet.write_string(row, 1, value, book.text)
    simple = all(
        len(t.factors) == (t.kind == "multiplier") and t.kind != "interaction" for t in published.tariff.tables
    )
    formula = "A rate is the base rate times one relativity from each factor's sheet."
    caveat = "Use the calculator: here a relativity holds only with the other factors at their base levels."
    sheet.write_string(len(facts) + 4, 0, formula if simple else caveat)


def _calculator(book: _Book, sheet: Any, published: PublishedTariff, ranges: dict[str, str]) -> None:
    """Each term on the Terms sheet says whether it applies to the chosen levels; the rate combines those that do.

    Formulas carry their values at the base levels, for viewers that do not calculate.
    """
    tariff, terms = published.tariff, published.tariff.terms()
    sheet.set_column(0, 1, 28)
    sheet.write_string(0, 0, "Calculator", book.title)
    if len(terms) > MOST_TERMS:
        sheet.write_string(1, 0, "This tariff has too many terms for a workbook. Use `tariff rate`.")
        return
    sheet.write_string(1, 0, "Choose a level for each factor.")
    sheet.write_row(FIRST_INPUT_ROW - 2, 0, ["Factor", "Level"], book.heading)
    inputs = {}
    for row, factor in enumerate(tariff.factors, FIRST_INPUT_ROW - 1):
        inputs[factor.name] = f"Calculator!$B${row + 1}"
        sheet.write_string(row, 0, factor.name)
        sheet.write_string(row, 1, factor.base, book.input)
        sheet.data_validation(row, 1, row, 1, {"validate": "list", "source": f"={ranges[factor.name]}"})

    listing, width = book.book.add_worksheet("Terms"), terms.shape[1]
    book.table(
        listing,
        2,
        terms,
        "rate = sum(base terms) * product(multipliers) + product(interaction scores)",
        headings=str,
    )
    listing.write_string(2, width, "in this rate", book.heading)
    value, used = xl_col_to_name(width - 1), xl_col_to_name(width)
    applying: dict[str, list[float]] = {"base": [], "multiplier": [], "interaction": []}
    for row, (kind, *levels, amount) in enumerate(terms.to_numpy(), 4):
        given = [(i, f) for i, (f, level) in enumerate(zip(tariff.factors, levels, strict=True)) if not is_blank(level)]
        # EXACT, because = ignores case and lookups take * and ? for wildcards.
        tests = ",".join(f"EXACT({xl_col_to_name(i + 1)}{row},{inputs[f.name]})" for i, f in given) or "TRUE"
        neutral = 0 if kind == "base" else 1
        applying[kind].append(amount if all(levels[i] == f.base for i, f in given) else neutral)
        listing.write_formula(
            row - 1, width, f"=IF(AND({tests}),{value}{row},{neutral})", book.small, applying[kind][-1]
        )

    first, start = FIRST_INPUT_ROW + len(inputs) + 1, 4
    for row, (kind, label) in enumerate(
        {
            "base": "Sum of base terms",
            "multiplier": "Product of multipliers",
            "interaction": "Added term",
        }.items(),
        first,
    ):
        values, function = applying[kind], "SUM" if kind == "base" else "PRODUCT"
        result = float(np.sum(values) if kind == "base" else np.prod(values)) if values else float(kind == "multiplier")
        sheet.write_string(row - 1, 0, label)
        formula = f"={function}(Terms!{used}{start}:{used}{start + len(values) - 1})" if values else f"={result}"
        sheet.write_formula(row - 1, 1, formula, book.small, result)
        start += len(values)
    known = ",".join(f"SUMPRODUCT(--EXACT({ranges[name]},{cell}))>0" for name, cell in inputs.items())
    sheet.write_string(first + 2, 0, "Rate", book.result)
    formula = f'=IF(AND({known}),B{first}*B{first + 1}+B{first + 2},"unknown level")'
    sheet.write_formula(first + 2, 1, formula, book.result, base_rate(tariff))
