"""Sheets and tables of a workbook. Text is always written as text, so that no level becomes a formula."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from tariff_pipeline.formatting import is_blank, words


class Book:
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
        self.number_input = add({"bg_color": "#fff6d6", "border": 1, "align": "left"})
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
