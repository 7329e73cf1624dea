"""A small file held whole as text, for tables whose columns have no agreed names."""

import math
import re
from datetime import date
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.layout import EMPTY_WORDS
from tariff_pipeline.reading.formats.opening import open_table, reporting_damage
from tariff_pipeline.reading.formats.records import Records
from tariff_pipeline.reading.formats.table import REMARK, Slot, Table
from tariff_pipeline.reading.formats.text_file import TextFile
from tariff_pipeline.reading.values.conventions import DATE_ORDER, DECIMAL_MARK, Choice
from tariff_pipeline.reading.values.fields import stage_table
from tariff_pipeline.review.data import FileOptions

MOST_ROWS = 20_000
MOST_YEARS_AHEAD = 15  # Of a forecast.
HEADER = 0  # In place of a line.
DASH = re.compile(r"[$€£]?\s*[-–—−]\s*[$€£]?")  # noqa: RUF001
YEAR = r"(?P<year>(?:19|20|21)\d\d)"
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
PERIODS = [
    rf"(?:[a-z]{{2,}}[ _]*){{0,2}}{YEAR}(?:[.,]0{{1,2}})?\*?",  # 2024, AY 2024
    r"2[,. ]0(?P<short_year>[0-4]\d)",  # A year that was formatted as an amount.
    rf"{YEAR}[-/ ]*q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-/ ]*{YEAR}",
    rf"{YEAR}(?:[-/]| ?m)(?P<month>0?[1-9]|1[0-2])",
    rf"(?P<month>0?[1-9]|1[0-2])[-/.]{YEAR}",
    rf"(?P<name>{MONTHS})[a-z]*[-. ]*(?:{YEAR}|(?P<short_year>\d\d))",
    rf"{YEAR}[- ](?P<name>{MONTHS})[a-z]*",
]


class Cell(NamedTuple):
    """A cell's text, and the line that it is on."""

    line: int
    text: str


class Period(NamedTuple):
    """A year, a quarter or a month by its first day; or, with no `months`, a day."""

    start: date
    months: int


class SmallTable:
    """A file's `names` and `rows`. A word for nothing has become empty, and any dash a hyphen."""

    def __init__(self, database: Database, path: Path, options: FileOptions, place: str) -> None:
        self._where = f"{place}: {path}"
        self._options = options
        try:
            with reporting_damage([path]):
                table = open_table(database, path, options)
                slots = [Slot(position, "number") for position in range(len(table.columns))]
                view = stage_table(database, table, slots, options, fields={}).view
                staged = database.run("read/small_table.rows", view=view, most=MOST_ROWS + 1).fetchall()
                short_rows = _short_rows(table) if any(row[1] not in (None, REMARK) for row in staged) else {}
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if len(staged) > MOST_ROWS:
            raise self.error(None, f"It has more than {MOST_ROWS:,} rows. Sum them to one figure for each period.")
        if sheets := [note for note in table.notes if note.startswith("Only the sheet")]:
            raise self.error(None, f"{sheets[0].split(' rows too.')[0]} rows too. Give `sheet`.")

        self.names = [name.strip() for name in table.columns]
        self.rows: list[list[Cell]] = []
        for line, ragged, *fields in staged:
            if ragged not in (None, REMARK) and line not in short_rows:
                raise self.error(line, f"It cannot be read: {ragged}. Correct it.")
            row = [Cell(line, self._text(field)) for field in short_rows.get(line, fields)]
            if ragged != REMARK and any(cell.text for cell in row):
                self.rows.append(row)
        if not self.rows:
            raise self.error(None, "It has no rows under its header. Export it again.")

        texts = sorted({*self.names, *(cell.text for row in self.rows for cell in row)})
        pattern = options.date_format if "%" in (options.date_format or "") else None
        readings = database.rows("read/small_table.readings", texts=texts, pattern=pattern)
        self._readings = {reading["text"]: reading for reading in readings}

    def error(self, line: int | None, message: str) -> InputError:
        """Make a refusal that names the review's key, the file and the line."""
        where = "" if line is None else ", in the header" if line == HEADER else f", line {line}"
        return InputError(f"{self._where}{where}: {message}")

    def column(self, position: int) -> list[Cell]:
        return [row[position] for row in self.rows]

    def filled(self, position: int) -> list[str]:
        """Return the texts that a column has, without its dashes."""
        return [cell.text for cell in self.column(position) if cell.text not in ("", "-")]

    def is_number(self, text: str) -> bool:
        readings = self._readings[text]["point"], self._readings[text]["comma"]
        return any(number is not None and math.isfinite(number) for number in readings)

    def is_period(self, text: str) -> bool:
        """Whether a text names a time. A spreadsheet's number of a day is as likely to be an amount."""
        return bool(self._named_period(text)) or (self._is_date(text) and not self.is_number(text))

    def has_periods(self, position: int) -> bool:
        """Whether most of a column names a time. Numbers of days count where they fall at the turn of a month."""
        texts = self.filled(position)
        days = [self._readings[text]["day_first"] for text in texts]
        at_turns = [day for day in days if day and (day.day == 1 or day.day >= 28)]
        return 2 * sum(map(self.is_period, texts)) > len(texts) or len(at_turns) > max(0.8 * len(texts), 2)

    def has_figures(self, position: int) -> bool:
        """Whether a column holds numbers, other than those that count its rows."""
        numbers = [text for text in self.filled(position) if self.is_number(text)]
        counts_rows = any(numbers == [str(start + i) for i in range(len(numbers))] for start in (0, 1))
        return bool(numbers) and not (counts_rows and position == 0 and len(numbers) > 2)

    def numbers(self, cells: list[Cell], *, any_scale: bool = False) -> list[float]:
        """Read cells with one decimal mark, and NaN for none or a dash. With `any_scale`, only their ratios matter."""
        written = [cell for cell in cells if cell.text not in ("", "-")]
        for cell in written:
            if not self.is_number(cell.text):
                raise self.error(cell.line, f"{cell.text!r} is no number. Correct it, or empty the cell.")
        stated = {".": "point", ",": "comma"}.get(self._options.decimal or "", self._options.decimal)
        if any_scale and not stated and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell.text) for cell in written):
            stated = "point" if "." in written[0].text else "comma"
        read = self._read(written, ["point", "comma"], stated, DECIMAL_MARK)
        return [read.get(cell.text, math.nan) for cell in cells]

    def periods(self, cells: list[Cell], what: str) -> list[Period]:
        """Read cells as years, quarters, months or days. `what` is what each should be, for a message."""
        days = [cell for cell in cells if not self._named_period(cell.text)]
        for cell in days:
            if not self._is_date(cell.text):
                raise self.error(cell.line, f"{cell.text!r} is no {what}. Correct it, or remove the row.")
        orders = ["day_first", "month_first"]
        stated = self._options.date_format
        read = self._read(days, orders, stated if stated in orders else None, DATE_ORDER)
        return [self._named_period(cell.text) or Period(read[cell.text], 0) for cell in cells]

    def _read(self, cells: list[Cell], conventions: list[str], stated: str | None, choice: Choice) -> dict[str, Any]:
        """Read cells in the one convention that fits them all. A column of a triangle is too short to show its own."""
        readings = [
            {cell.text: self._readings[cell.text][convention] for cell in cells}
            for convention in ([stated] if stated else conventions)
        ]
        fitting = [reading for reading in readings if None not in reading.values()]
        if not fitting:
            best = min(readings, key=lambda reading: list(reading.values()).count(None))
            cell = next(cell for cell in cells if best[cell.text] is None)
            unlike = "as the review file says" if stated else "like the others"
            raise self.error(cell.line, f"{cell.text!r} is not written {unlike}. Write them all alike.")
        for cell in cells:
            if fitting[0][cell.text] != fitting[-1][cell.text]:
                raise self.error(cell.line, f"{cell.text!r} {choice.question} for this file.")
        return fitting[0]

    def _is_date(self, text: str) -> bool:
        return bool(self._readings[text]["day_first"] or self._readings[text]["month_first"])

    def _named_period(self, text: str) -> Period | None:
        for pattern in reversed(PERIODS):  # `Dec 2024` is a month, before it is a year with a word.
            if match := re.fullmatch(pattern, text.lower()):
                parts = match.groupdict()
                year = int(parts.get("year") or f"20{parts['short_year']}")
                if not parts.get("year") and year > date.today().year + MOST_YEARS_AHEAD:  # As in `Jan-99`.
                    year -= 100
                if quarter := parts.get("quarter"):
                    return Period(date(year, 3 * int(quarter) - 2, 1), 3)
                month = MONTHS.split("|").index(parts["name"]) + 1 if "name" in parts else parts.get("month")
                return Period(date(year, int(month or 1), 1), 1 if month else 12)
        return None

    def _text(self, field: object) -> str:
        if isinstance(field, float):  # An exponent shows that the point in 1.234 is a decimal one.
            field = int(field) if field.is_integer() else f"{field:.16e}"
        elif isinstance(field, Decimal):
            return self._text(float(field))
        text = " ".join(str(field).split())
        if DASH.fullmatch(text):
            return "-"
        return "" if text.lower() in EMPTY_WORDS - {"inf", "#error"} or text in self._options.empty_values else text


def _short_rows(table: Table) -> dict[int, list[str]]:
    """Return the rows of a text file that end early, as a triangle's do, by line and filled up with empty fields."""
    if not isinstance(table, TextFile) or table.gzipped or not table.path.is_file():
        return {}
    with table.path.open(encoding=table.encoding, newline="") as file:
        lines = islice(file, table.header_line, None)
        records = Records(table.path, lines, after_line=table.header_line, delimiter=table.delimiter, width=table.width)
        return {
            line: (row + [""] * table.width)[: table.width]
            for line, row in islice(records, MOST_ROWS)
            if len(row) != table.width and not "".join(row[table.width :]).strip()
        }
