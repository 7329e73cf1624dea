"""The published tariff as a workbook."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from tariff_models.algebra import base_rate, is_product, relativities
from tariff_pipeline.formatting import words
from tariff_pipeline.manual.cells import CODING_SHEET
from tariff_pipeline.manual.own_workbook import coding_texts
from tariff_pipeline.published.tariff import Published, PublishedPerils, PublishedTariff
from tariff_pipeline.report.calculator import write_calculator, write_perils_calculator
from tariff_pipeline.report.projection import Tables
from tariff_pipeline.report.selection_sheet import write_selection_sheet
from tariff_pipeline.report.sheets import TABLE_GAP, TABLE_ROW, Sheet, WorkbookWriter, on_sheet


def write_workbook(
    path: Path,
    published: Published,
    selected: Tables,
    to_select: pd.DataFrame,
    sheets: Mapping[str, Tables],
    diagnostics: Tables,
) -> None:
    """Write a tariff's summary, calculator, relativities and terms, further `sheets` by name, and the `diagnostics`.

    `selected` has the selection's relativities for each of the tariff's parts. `to_select` is a `selection_table`.
    """
    book = WorkbookWriter(path)
    summary_sheet = book.add_sheet("Tariff")
    calculator_sheet = book.add_sheet("Calculator")
    book.reserve("Terms", "Diagnostics", CODING_SHEET, "History")  # Excel keeps the last for itself.
    level_ranges = {
        peril: _write_relativities(book, peril, part, selected[peril]) for peril, part in published.parts.items()
    }
    if isinstance(published, PublishedPerils):
        _write_perils_summary(book, summary_sheet, published)
        write_perils_calculator(book, calculator_sheet, published, level_ranges)
    else:
        _write_summary(book, summary_sheet, published)
        write_calculator(
            book, calculator_sheet, published.before_minimum, level_ranges[""], minimum=published.minimum_rate
        )
    write_selection_sheet(book, book.add_sheet("Selection"), to_select)
    for name, tables in sheets.items():
        _write_tables(book, book.add_sheet(name), tables)
    _write_tables(book, book.workbook.add_worksheet("Diagnostics"), diagnostics)
    _write_coding(book, published)
    book.close()


def _write_coding(book: WorkbookWriter, published: Published) -> None:
    sheet = book.workbook.add_worksheet(CODING_SHEET)
    sheet.hide()
    sheet.write_string(0, 0, "Do not change this sheet: `tariff import` needs it to read the workbook back.")
    names = [written.name for written in book.workbook.worksheets()]
    for row, text in enumerate(coding_texts(published, book.term_places, book.level_places, names), 1):
        sheet.write_string(row, 0, text)


def _write_tables(book: WorkbookWriter, sheet: Sheet, tables: Tables) -> None:
    row = TABLE_ROW
    for title, table in tables.items():
        book.write_table(sheet, row, table.dropna(axis=1, how="all"), title)
        row += len(table) + TABLE_GAP
    sheet.set_column(1, 1, 22)


def _write_relativities(
    book: WorkbookWriter, peril: str, published: PublishedTariff, selected: pd.DataFrame
) -> dict[str, str]:
    """Write a sheet for each factor, or one for all the factors of a peril. Return the range of each one's levels."""
    peril_sheet = book.add_sheet(peril) if peril else None
    level_ranges = {}
    row = TABLE_ROW
    for name in published.tariff.names:
        sheet = peril_sheet or book.add_sheet(name)
        table = selected[selected["factor"] == name].drop(columns=["factor", "credibility_constant", "selected"])
        table.insert(1, "relativity", relativities(published.before_expense, name))
        book.write_table(sheet, row, table.dropna(axis=1, how="all"), title=name)
        heading_number = row + 1  # As Excel counts.
        level_ranges[name] = on_sheet(sheet, f"$A${heading_number + 1}:$A${heading_number + len(table)}")
        book.level_places.setdefault(peril, {})[name] = (sheet.name, heading_number + 1, 0)
        if peril_sheet:
            row += len(table) + TABLE_GAP
        else:
            sheet.freeze_panes(TABLE_ROW + 1, 1)
    return level_ranges


def _write_perils_summary(book: WorkbookWriter, sheet: Sheet, published: PublishedPerils) -> None:
    rows = []
    for name, part in published.perils.items():
        cover = published.cover(name)
        rows.append([name, base_rate(part.tariff), part.manifest["model"], cover["covered"] if cover else "all"])
    rows.append(["Fixed expense", published.fixed_expense, "", "all"])
    if published.minimum_rate:
        rows.append(["Minimum rate", published.minimum_rate, "", "all"])
    table = pd.DataFrame(rows, columns=["Peril", "Base rate", "Model", "Policies"])
    book.write_table(sheet, TABLE_ROW, table, published.label)
    sheet.set_column(2, 3, 28)
    lines = [
        "A rate is the sum of the perils that a policy has, plus the fixed expense. Each peril has a sheet."
        + _minimum_in_words(published),
        f"Published at {published.manifest['published_at']}, by Dagster run {published.manifest['run_id']}.",
    ]
    for row, line in enumerate(lines, TABLE_ROW + len(table) + 2):
        sheet.write_string(row, 0, line)


def _write_summary(book: WorkbookWriter, sheet: Sheet, published: PublishedTariff) -> None:
    sheet.set_column(0, 0, 26)
    sheet.set_column(1, 1, 40)
    sheet.write_string(0, 0, published.label, book.title)
    amounts = {"Base rate": base_rate(published.before_expense)}
    if published.fixed_expense:
        amounts["Fixed expense"] = published.fixed_expense
    if published.minimum_rate:
        amounts["Minimum rate"] = published.minimum_rate
    amount_format = book.workbook.add_format({"bold": True, "align": "left"})
    for row, (label, amount) in enumerate(amounts.items(), TABLE_ROW):
        sheet.write_string(row, 0, label, book.bold)
        sheet.write_number(row, 1, amount, amount_format)
    manifest = published.manifest
    facts = {
        "Target": words(manifest["target"]),
        "Model": manifest["model"],
        "Published at": manifest["published_at"],
        "Dagster run": manifest["run_id"],
        **{f"Base level of {factor.name}": factor.base for factor in published.tariff.factors},
    }
    for row, (label, value) in enumerate(facts.items(), TABLE_ROW + len(amounts)):
        sheet.write_string(row, 0, label)
        sheet.write_string(row, 1, value, book.text)
    formula_row = TABLE_ROW + len(facts) + 3 + bool(published.minimum_rate)
    sheet.write_string(formula_row, 0, _formula_in_words(published) + _minimum_in_words(published))


def _minimum_in_words(published: Published) -> str:
    return " A lower result is raised to the minimum rate." if published.minimum_rate else ""


def _formula_in_words(published: PublishedTariff) -> str:
    if not is_product(published.before_expense):
        return (
            "This tariff is not a simple product, so use the Calculator sheet. "
            "A relativity here holds only when the other factors are at their base levels."
        )
    text = "A rate is the base rate times one relativity from each factor's sheet"
    if any(len(table.factors) > 1 for table in published.tariff.tables):
        text += ", times one from each table of an interaction"
    return f"{text}, plus the fixed expense." if published.fixed_expense else f"{text}."
