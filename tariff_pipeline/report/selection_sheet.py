"""The sheet on which an actuary selects relativities. `ingest/choices_file.py` reads an edited copy of it."""

from pathlib import Path

import pandas as pd

from tariff_models.targets import MEASURES
from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.report.sheets import Sheet, WorkbookWriter
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.stored import stored_tariff

INSTRUCTIONS = [
    "Save a copy of this workbook. In it, change the Selected relativity and give a Reason. "
    "Then name the copy under selection.choices in the review file, and run again.",
    "To fix a relativity at its present value, give only a Reason. To withdraw a choice, delete its row. "
    "You may sort and filter the rows.",
    "Relativities are relative to the base level. One that you select holds for every risk at that level, "
    "so no interaction applies to it.",
]
HEADING_ROW = len(INSTRUCTIONS) + 2
TEXT_WIDTHS = {"Peril": 16, "Factor": 20, "Level": 22, "Reason": 48, "Base level": 16, "Moved by": 24}
RELATIVITIES = ("Current", "Indicated", "Proposed", "Selected")
INPUT_STYLE = {"bg_color": "#fff6d6", "border": 1, "border_color": "#d9d2b6"}


def selection_table(context: Context) -> pd.DataFrame:
    """Give a row for each level, under the sheet's headings. `is_open` says whether its relativity can be chosen."""
    _, weight = MEASURES[context.proposal.target]
    parts = []
    for name, peril in context.by_peril.items():
        levels, tariff = peril.read("selection/relativities"), stored_tariff(peril, "selection")
        chosen = pd.DataFrame(peril.rows_of("selection/choices"), columns=["factor", "level", "selected", "reason"])
        chosen = levels[["factor", "level"]].merge(chosen, "left")
        is_chosen = chosen["reason"].notna()
        bases = levels["factor"].map({factor.name: factor.base for factor in tariff.factors})
        is_fixed = levels["factor"].isin([factor for factor, spec in peril.review.factors.items() if spec.fixed])
        columns = {
            **({"Peril": name} if name else {}),
            "Factor": levels["factor"],
            "Level": levels["level"],
            words(weight).capitalize(): levels["weight"],
            "Current": levels["previous"],
            "Indicated": levels["fitted"],
            # Selected is an edit where it differs from this. So a choice whose reason is cleared is not lost unnoticed.
            "Proposed": levels["selected"].mask(is_chosen),
            "Selected": chosen["selected"].astype(float).fillna(levels["selected"]),
            "Reason": chosen["reason"],
            "Base level": bases,
            "Moved by": levels["reason"].mask(is_chosen, "choice"),
            "is_open": ~is_fixed & (levels["level"] != bases),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def write_selection_sheet(book: WorkbookWriter, sheet: Sheet, table: pd.DataFrame) -> None:
    is_open, table = table["is_open"].tolist(), table.drop(columns="is_open")
    sheet.write_string(0, 0, "Selection", book.title)
    for row, line in enumerate(INSTRUCTIONS, 1):
        sheet.write_string(row, 0, line)
    for column, (heading, values) in enumerate(table.to_dict("list").items()):
        is_text = heading in TEXT_WIDTHS
        sheet.set_column(column, column, TEXT_WIDTHS.get(str(heading), 13))
        sheet.write_string(HEADING_ROW, column, heading, book.heading if is_text else book.number_heading)
        number_format = "@" if is_text else "0.0000" if heading in RELATIVITIES else "#,##0"
        style = {"num_format": number_format, "text_wrap": heading == "Reason", "valign": "top"}
        plain, to_edit = book.workbook.add_format(style), book.workbook.add_format(style | INPUT_STYLE)
        for row, (value, can_be_chosen) in enumerate(zip(values, is_open, strict=True), HEADING_ROW + 1):
            cell_format = to_edit if can_be_chosen and heading in ("Selected", "Reason") else plain
            if is_blank(value) or value in ("", float("inf")):
                sheet.write_blank(row, column, None, cell_format)
            elif isinstance(value, str):
                sheet.write_string(row, column, value, cell_format)
            else:
                sheet.write_number(row, column, value, cell_format)
    sheet.autofilter(HEADING_ROW, 0, HEADING_ROW + len(table), table.shape[1] - 1)
    sheet.freeze_panes(HEADING_ROW + 1, 0)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})


def write_selection_workbook(path: Path, table: pd.DataFrame) -> None:
    """Write the sheet alone, for a proposal that is not published."""
    book = WorkbookWriter(path)
    write_selection_sheet(book, book.add_sheet("Selection"), table)
    book.close()
