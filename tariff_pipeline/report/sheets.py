"""Sheets and tables of a workbook. Text is always written as text, so that no level becomes a formula.

Rows and columns count from 0, as in XlsxWriter.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import quote_sheetname, xl_col_to_name

from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.manual.own_workbook import Place, TermPlace

Sheet = Any  # XlsxWriter has no type hints.

TABLE_ROW = 2  # Where a sheet's first table has its headings: under its title and an empty row.
TABLE_GAP = 5  # The rows that a table takes beside its data: title, headings and empty ones.
LONGEST_NAME = 26  # Excel allows 31 characters, and a number may be added.


class WorkbookWriter:
    """A workbook that is being written, with its cell formats."""

    def __init__(self, path: Path) -> None:
        self.workbook = xlsxwriter.Workbook(path, {"in_memory": True})
        add_format = self.workbook.add_format
        heading = {"bold": True, "bg_color": "#1d5fa8", "font_color": "white", "text_wrap": True, "valign": "top"}
        self.title = add_format({"bold": True, "font_size": 14})
        self.bold = add_format({"bold": True})
        self.heading = add_format(heading)
        self.number_heading = add_format(heading | {"align": "right"})
        self.text = add_format({"num_format": "@"})
        self.small_number = add_format({"num_format": "0.000000"})
        self.large_number = add_format({"num_format": "#,##0.00"})
        self.input = add_format({"num_format": "@", "bg_color": "#fff6d6", "border": 1})
        self.number_input = add_format({"bg_color": "#fff6d6", "border": 1, "align": "left"})
        self.result = add_format({"bold": True, "num_format": "#,##0.000000", "top": 1})
        self.term_places: dict[str, list[TermPlace]] = {}  # By peril, for `tariff import`.
        self.level_places: dict[str, dict[str, Place]] = {}
        self._taken_names: set[str] = set()

    def close(self) -> None:
        try:
            self.workbook.close()
        except FileCreateError as error:
            raise OSError(str(error)) from None

    def reserve(self, *names: str) -> None:
        """Keep `add_sheet` from using these names."""
        self._taken_names |= {name.lower() for name in names}

    def add_sheet(self, title: str) -> Sheet:
        """Add a sheet with a name that Excel allows, numbered if it is taken."""
        stem = re.sub(r"[^\w \-]", "_", title)[:LONGEST_NAME].strip() or "factor"
        name, number = stem, 1
        while name.lower() in self._taken_names:
            number += 1
            name = f"{stem} {number}"
        self.reserve(name)
        return self.workbook.add_worksheet(name)

    def write_table(
        self, sheet: Sheet, row: int, frame: pd.DataFrame, title: str, heading_of: Callable[[str], str] = words
    ) -> None:
        """Write a table with its headings in `row`, and its title two rows above."""
        sheet.write_string(row - 2, 0, title, self.title)
        sheet.fit_to_pages(1, 0)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        sheet.set_column(0, 0, 26)
        sheet.set_column(1, max(frame.shape[1], 1), 16)
        for column, (name, values) in enumerate(frame.items()):
            heading_format = self.number_heading if values.dtype.kind in "fi" else self.heading
            sheet.write_string(row, column, heading_of(str(name)), heading_format)
            is_large = values.dtype.kind == "f" and values.abs().max() >= 1000
            number_format = self.large_number if is_large else self.small_number
            for value_row, value in enumerate(values.tolist(), row + 1):
                if isinstance(value, bool | int):
                    sheet.write(value_row, column, value)
                elif isinstance(value, float) and np.isfinite(value):
                    sheet.write_number(value_row, column, value, number_format)
                elif not is_blank(value):
                    sheet.write_string(value_row, column, str(value), self.text)


def cell(row: int, column: int) -> str:
    """Name a cell for a formula, as in B5."""
    return f"{xl_col_to_name(column)}{row + 1}"


def on_sheet(sheet: Sheet, cells: str) -> str:
    """Name a cell or a range for a formula on another sheet."""
    return f"{quote_sheetname(sheet.name)}!{cells}"
