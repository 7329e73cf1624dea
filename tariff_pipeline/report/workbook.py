"""The published tariff as a workbook."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import quote_sheetname

from tariff_models.algebra import base_rate, is_product, relativities
from tariff_pipeline.formatting import words
from tariff_pipeline.published.tariff import Published, PublishedPerils, PublishedTariff
from tariff_pipeline.report.calculator import calculator, perils_calculator
from tariff_pipeline.report.sheets import Book


def write_workbook(
    path: Path, published: Published, selected: Mapping[str, pd.DataFrame], diagnostics: dict[str, pd.DataFrame]
) -> None:
    """`selected` has the selection's relativities for each of the tariff's parts."""
    book = Book(path)
    summary, inputs = book.sheet("Tariff"), book.sheet("Calculator")
    book.reserve("Terms", "Diagnostics", "History")
    ranges = {name: _relativities(book, name, part, selected[name]) for name, part in published.parts.items()}
    if isinstance(published, PublishedPerils):
        _perils_summary(book, summary, published)
        perils_calculator(book, inputs, published, ranges)
    else:
        _summary(book, summary, published)
        calculator(book, inputs, published.tariff, ranges[""])
    sheet, row = book.book.add_worksheet("Diagnostics"), 2
    for title, table in diagnostics.items():
        book.table(sheet, row, table.dropna(axis=1, how="all"), title)
        row += len(table) + 5
    try:
        book.book.close()
    except FileCreateError as error:
        raise OSError(str(error)) from None


def _relativities(book: Book, peril: str, published: PublishedTariff, selected: pd.DataFrame) -> dict[str, str]:
    """A sheet for each factor, or one for all the factors of a peril. Returns the ranges of their levels."""
    ranges, shared, row = {}, book.sheet(peril) if peril else None, 2
    for name in published.tariff.names:
        sheet = shared or book.sheet(name)
        table = selected[selected["factor"] == name].drop(columns=["factor", "credibility_constant", "selected"])
        table.insert(1, "relativity", relativities(published.before_expense, name))
        book.table(sheet, row, table.dropna(axis=1, how="all"), title=name)
        ranges[name] = f"{quote_sheetname(sheet.name)}!$A${row + 2}:$A${row + 1 + len(table)}"
        if shared:
            row += len(table) + 5
        else:
            sheet.freeze_panes(3, 1)
    return ranges


def _perils_summary(book: Book, sheet: Any, published: PublishedPerils) -> None:
    rows = [
        (name, base_rate(part.tariff), part.manifest["model"], (published.cover(name) or {}).get("covered", "all"))
        for name, part in published.perils.items()
    ]
    rows.append(("Fixed expense", published.fixed_expense, "", "all"))
    book.table(sheet, 2, pd.DataFrame(rows, columns=["Peril", "Base rate", "Model", "Policies"]), published.label)
    sheet.set_column(2, 3, 28)
    lines = [
        "A rate is the sum of the perils that a policy has, plus the fixed expense. Each peril has a sheet.",
        "Published at {published_at}, by Dagster run {run_id}.".format(**published.manifest),
    ]
    for row, line in enumerate(lines, len(rows) + 4):
        sheet.write_string(row, 0, line)


def _summary(book: Book, sheet: Any, published: PublishedTariff) -> None:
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
