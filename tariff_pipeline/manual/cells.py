"""A manual's file as sheets of cells, each of which knows its place and its number."""

import io
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from xlsxwriter.utility import xl_rowcol_to_cell

from tariff_models.errors import suggestion
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats import signatures
from tariff_pipeline.reading.formats.encodings import evident_encoding, is_utf8
from tariff_pipeline.reading.formats.records import Records
from tariff_pipeline.reading.formats.sheets import Book
from tariff_pipeline.reading.formats.text_file import STATED_DELIMITER
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.review.section import tidied

CURRENCY = r"(?:(?:us|[acr])?[$€£¥₹]|(?<![a-z])(?:eur|usd|gbp|chf|sek|nok|dkk|pln|czk|cad|aud|nzd|zar|kr\.?)(?![a-z]))"
DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))
WITH_POINT = re.compile(
    r"[-+]?(\d+|[1-9]\d{0,2}([, '\u2019]\d{3})+|[1-9]\d?(,\d\d)+,\d{3}|(?=\.\d))(\.\d*)?(e[-+]?\d+)?"
)
CODING_SHEET = "Coding"  # The hidden sheet of a review's own workbook.
EXCHANGE_MARKS = str.maketrans(".,", ",.")


def readings(text: str) -> dict[str, float]:
    """Read digits as a number, by each decimal mark with which they are one."""
    spellings = {".": text, ",": text.translate(EXCHANGE_MARKS)}
    return {
        mark: float(re.sub("[, '\u2019]", "", spelling))
        for mark, spelling in spellings.items()
        if WITH_POINT.fullmatch(spelling)
    }


@dataclass(frozen=True)
class Cell:
    """A filled cell. `line` counts from 1 and `column` from 0. `mark` is the file's decimal mark, if it shows one."""

    file: str
    sheet: str
    line: int
    column: int
    value: Any
    has_percent_format: bool = False
    mark: str | None = None

    @cached_property
    def text(self) -> str:
        if self.is_stored_number:
            return f"{self.value * 100:.15g}%" if self.has_percent_format else f"{self.value:.15g}"
        text = tidied(str(self.value))
        return text.lower() if isinstance(self.value, bool) else text

    @property
    def is_stored_number(self) -> bool:
        return isinstance(self.value, int | float) and not isinstance(self.value, bool)

    @property
    def is_percent(self) -> bool:
        return self.text.endswith("%")

    @cached_property
    def digits(self) -> str:
        """The text without a currency or a percent sign."""
        return re.sub(rf" ?{CURRENCY} ?| ?%$|(?<=^[-+]) ", "", self.text.lower().translate(DASHES))

    @cached_property
    def is_number(self) -> bool:
        return bool(readings(self.digits))

    @property
    def number(self) -> float:
        """The cell's number, where 10% is 0.1. Anything else is refused."""
        number = float(self.value) if self.is_stored_number else self.read(self.digits)
        if number is None or not math.isfinite(number):
            unlike = " as the file writes them" if self.is_number else ""
            raise self.error(f"{self.text!r} is no number{unlike}. Correct it, or remove a row that has no rate.")
        return number / 100 if self.is_percent and not self.is_stored_number else number

    def read(self, digits: str) -> float | None:
        """Read a number that is part of the cell's text."""
        found = readings(digits)
        if self.is_stored_number or self.mark:
            return found.get("." if self.is_stored_number else str(self.mark))
        if len(set(found.values())) > 1 and "." in digits:
            raise self.error(
                f"The point in {digits!r} may mark decimals or thousands. Give `decimal`, as point or comma."
            )
        return next(iter(found.values()), None)

    @property
    def address(self) -> str:
        name = xl_rowcol_to_cell(self.line - 1, self.column)
        return f"sheet {self.sheet!r}, cell {name}" if self.sheet else f"line {self.line}, cell {name}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file}, {self.address}: {message}")


Sheet = dict[tuple[int, int], Cell]  # By line and column, in the order of reading.


def read_sheets(path: Path, options: FileOptions) -> dict[str, Sheet]:
    """Read every sheet of a workbook, or a text or Parquet file as one sheet without a name."""
    try:
        start = signatures.start_of(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if start.startswith(signatures.OLD_WORKBOOK):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as .xlsx, without a password.")
    if start.startswith(signatures.ZIP):
        cells = _workbook_cells(path, options.sheet)
    elif start.startswith(signatures.PARQUET):
        cells = _cells(path, "", enumerate(_parquet_rows(path), start=1))
    else:
        cells = _text_cells(path, options)
    mark = {"point": ".", "comma": ","}.get(options.decimal or "", options.decimal) or _decimal_mark(cells)
    sheets: dict[str, Sheet] = {}
    for cell in cells:
        sheets.setdefault(cell.sheet, {})[cell.line, cell.column] = replace(cell, mark=mark)
    return sheets


def _cells(path: Path, sheet: str, rows: Iterable[tuple[int, Iterable[Any]]]) -> list[Cell]:
    return [
        Cell(str(path), sheet, line, column, value)
        for line, row in rows
        for column, value in enumerate(row)
        if value is not None
        and tidied(str(value)).strip("\x1a")
        and not (isinstance(value, float) and math.isnan(value))
    ]


def _workbook_cells(path: Path, only: str | None) -> list[Cell]:
    book, cells = Book(path, path), []
    if only and only not in book.names:
        raise InputError(f"{path} has no sheet {only!r}. {suggestion(only, book.names)}")
    for name in [only] if only else book.names:
        sheet, percentages = book.sheet(name), book.percentages(name)
        # The formulas of a review's own workbook are its calculator, which is not read.
        for formulas in () if {"Tariff", "Calculator", "Diagnostics"} <= set(book.names) else sheet.formulas.values():
            if address := formulas.first_empty or formulas.first_doubtful_zero:
                raise InputError(
                    f"{path}, sheet {name!r}, cell {address}: The formula was never calculated. "
                    "Open the workbook in a spreadsheet, recalculate it and save it."
                )
        for cell in _cells(path, name, sheet.rows.items()):
            column = sheet.columns[cell.column]
            cells.append(replace(cell, column=column, has_percent_format=(cell.line, column) in percentages))
            if name in book.hidden and name not in (only, CODING_SHEET) and cell.is_number:
                raise cells[-1].error("The sheet is hidden, so its rates may not be in force. Show it, or delete it.")
    return cells


def _parquet_rows(path: Path) -> list[Iterable[Any]]:
    try:
        with path.open("rb") as file:
            table = pq.read_table(file)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read: {error}. Export it again.") from None
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
            column = column.cast(pa.string()).cast(pa.float64())  # So that 1.1 in single precision stays 1.1.
        if not name.startswith("__index_level"):
            columns[name] = column.to_pylist()
    return [list(columns), *zip(*columns.values(), strict=True)]


def _text_cells(path: Path, options: FileOptions) -> list[Cell]:
    content = path.read_bytes()
    signatures.refuse_known_formats(path, content)
    encoding = evident_encoding(content, options.encoding) or ("utf-8" if is_utf8(path, [content]) else "cp1252")
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise InputError(f"{path} is not {encoding} text. Give its `encoding`, or save it as UTF-8.") from None
    signatures.refuse_binary(path, text)
    delimiters = options.delimiter or "\t;|,"
    if stated := STATED_DELIMITER.match(text):
        delimiters, text = options.delimiter or stated[1], text[stated.end() :]
    # A comma may be a decimal mark, so any other delimiter comes first if it splits many lines.
    lines = re.sub(r'"[^"\n]*"', "", text).splitlines()
    counts = {delimiter: sum(delimiter in line for line in lines) for delimiter in delimiters}
    delimiter = next(delimiter for delimiter, count in counts.items() if 2 * count >= max(counts.values()))
    records = Records(path, io.StringIO(text, newline=""), after_line=0, delimiter=delimiter, width=0)
    return _cells(path, "", records)


def _decimal_mark(cells: list[Cell]) -> str | None:
    """Find the mark that most numbers in text show. `1.250` shows it only where no other relativity can be."""
    written = [cell.digits for cell in cells if cell.is_number and not cell.is_stored_number]
    marks = Counter(next(iter(found)) for found in map(readings, written) if len(found) == 1)
    if not marks and not any(cell.is_stored_number or "%" in cell.text for cell in cells):
        marks = Counter(cell.text[1] for cell in cells if re.fullmatch(r"\d[.,]\d{3}", cell.text))
    return marks.most_common(1)[0][0] if marks else None
