"""Delimited text, plain or gzipped.

DuckDB reads a clean file directly, and is believed only if it finds one row for each line. Any other file is
streamed through Python's reader, which knows more encodings and the line of each ragged row.
"""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import duckdb
import numpy as np

from tariff_models.errors import listed
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.encodings import evident_encoding, is_utf8
from tariff_pipeline.reading.formats.layout import HEADER_SEARCH_ROWS, Header, find_header
from tariff_pipeline.reading.formats.records import DITTO, Records
from tariff_pipeline.reading.formats.remarks import FOOTER_ROWS, NumberedRow, stage_remarks
from tariff_pipeline.reading.formats.signatures import refuse_binary, refuse_known_formats
from tariff_pipeline.reading.formats.table import Slot, Table, literal_glob, margin_of, stage_rows
from tariff_pipeline.review.data import FileOptions

DELIMITERS = ",;\t|"
CHUNK_BYTES = 4 * 1024 * 1024
SAMPLE_BYTES = 512 * 1024  # From the start, to find the encoding, the delimiter and the header.
ENDING_BYTES = 64 * 1024  # From the end, to find a footer.
STATED_DELIMITER = re.compile(r'"?sep=([^"\r\n])[^\w\r\n]*(?=[\r\n])', re.IGNORECASE)  # A first line for Excel.
NUMBER_WITH_COMMA = re.compile(r"[^\w,]*\d[\d. ]*,\d+[^\w,]*")


class TextFile(Table):
    """A text file, whose encoding, delimiter and header are found from its start. `width` is a row's fields."""

    def __init__(
        self, path: Path, options: FileOptions, wanted: Iterable[str], location: Path, *, gzipped: bool
    ) -> None:
        super().__init__(path)
        self.gzipped = gzipped
        self._options = options
        self._location = location
        with self._open_bytes() as file:
            sample = file.read(SAMPLE_BYTES)
        refuse_known_formats(path, sample)
        self.encoding = self._encoding_of(sample)
        text = sample.decode(self.encoding, errors="replace").replace("\0", "")
        refuse_binary(path, text)

        delimiters = DELIMITERS + (options.in_doubt.delimiter or "")
        if stated := STATED_DELIMITER.match(text):
            delimiters, text = stated[1] + delimiters, text[stated.end() :]  # Its line stays, as an empty one.
        delimiters = options.delimiter or delimiters
        readings = {delimiter: _first_records(text, delimiter) for delimiter in delimiters}
        headers = {
            delimiter: find_header([row for _, row in records], wanted) for delimiter, records in readings.items()
        }
        self.delimiter = max(headers, key=lambda delimiter: _merit(delimiter, headers[delimiter], readings[delimiter]))
        header = headers[self.delimiter]
        if not any(header.names):
            raise InputError(f"{path} is empty. Export it again.")
        (self.header_line, _), *records = readings[self.delimiter][header.last_row :]
        self.columns = header.names
        if header.two_rows:
            self.notes.append(f"The header of {path.name} was read from two rows: {listed(self.columns, 20)}.")

        self.width = self._usual_width([row for _, row in records if row])
        self.columns = self.columns[: self.width]
        self._head: list[NumberedRow] = [(line, row) for line, row in records if any(map(str.strip, row))]
        self._tail = deque[NumberedRow](maxlen=FOOTER_ROWS)
        self._has_spaces_before_quotes = f'{self.delimiter} "' in text

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        suits_duckdb = self.encoding.startswith("utf-8") and not self._has_spaces_before_quotes
        if not (suits_duckdb and self._stage_with_duckdb(database, view, slots)):
            if self.encoding == "utf-8" and not self._options.encoding:  # Only the start has shown that so far.
                with self._open_bytes() as file:
                    self.encoding = self._utf8_or_other(iter(lambda: file.read(CHUNK_BYTES), b""))
            stage_rows(database, view, len(slots), self._rows_read_in_python(slots))
        stage_remarks(database, self, view, slots, head=self._head, tail=list(self._tail))

    @contextmanager
    def _open_bytes(self) -> Iterator[IO[bytes]]:
        opener = gzip.open if self.gzipped else open
        try:
            with opener(self._location, "rb") as file:
                yield file  # type: ignore[misc]
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{self.path} is a damaged or unfinished gzip file. Copy it again.") from None

    def _encoding_of(self, sample: bytes) -> str:
        if encoding := evident_encoding(sample, self._options.encoding):
            return encoding
        refuse_binary(self.path, sample.decode("latin-1").replace("\0", ""))
        return self._utf8_or_other([sample])

    def _utf8_or_other(self, chunks: Iterable[bytes]) -> str:
        usual = codecs.lookup(self._options.in_doubt.encoding or "utf-8").name
        other = None if usual.startswith("utf") else usual
        if is_utf8(self.path, chunks, refuse_mixture=not other):
            return "utf-8"
        if other:
            return other
        self.notes.append(
            f"{self.path.name} was read as cp1252, not being UTF-8. If accents look wrong, give `encoding`."
        )
        return "cp1252"

    def _usual_width(self, rows: list[list[str]]) -> int:
        """Return the header's width, unless it or nearly every row merely ends in spare delimiters."""
        if not rows:
            return len(self.columns)
        named_width = max(i for i, name in enumerate(self.columns) if name) + 1
        width, count = Counter(map(len, rows)).most_common(1)[0]
        has_unnamed_values = any(cell.strip() for row in rows if len(row) == width for cell in row[named_width:])
        if width >= named_width and not has_unnamed_values and count > 0.9 * len(rows):
            return width
        return len(self.columns)

    def _stage_with_duckdb(self, database: Database, view: str, slots: Sequence[Slot]) -> bool:
        """Let DuckDB read the file, and say whether the result can be believed."""
        try:
            database.run(
                "read/staging.from_text",
                file=self,
                path=literal_glob(self._location),
                view=view,
                slots=slots,
                margin=margin_of(slots, self.width),
            )
        except (duckdb.InvalidInputException, duckdb.ConversionException, duckdb.IOException):
            return False
        counts = database.row("read/staging.count_rows", view=view, width=len(slots))
        return not counts["blank_rows"] and self._has_one_line_for_each_row(counts["rows"])

    def _has_one_line_for_each_row(self, rows: int) -> bool:
        """Count the lines under the header against DuckDB's rows, and keep the last of them in `_tail`."""
        newlines = 0
        ending = b""
        with self._open_bytes() as file:
            for _ in range(self.header_line):
                file.readline()
            while chunk := file.read(CHUNK_BYTES) + file.readline():
                if self._has_spare_delimiters(chunk.rstrip(b"\r\n")):
                    return False
                newlines += _count_byte(chunk, ord("\n"))
                ending = ending[-ENDING_BYTES:] + chunk[-ENDING_BYTES:]
        last_text = ending.rstrip(b"\r\n")
        last_lines = last_text.decode("utf-8", errors="replace").split("\n")[-FOOTER_ROWS:]
        for line, text in enumerate(last_lines, start=self.header_line + rows - len(last_lines) + 1):
            if records := _first_records(text, self.delimiter):
                _, row = records[0]
                self._tail.append((line, row))
        closing_newlines = ending[len(last_text) :].count(b"\n")
        lines = newlines - closing_newlines + (1 if last_text else 0)
        return lines == rows

    def _has_spare_delimiters(self, text: bytes) -> bool:
        """DuckDB forgives spare delimiters at the end of a line, though they may mean that fields have shifted."""
        delimiter = self.delimiter.encode()
        lines = _count_byte(text, ord("\n")) + 1
        if _count_byte(text, delimiter[-1]) == lines * (self.width - 1):
            return False
        return delimiter + b"\n" in text or delimiter + b"\r" in text or text.endswith(delimiter)

    def _rows_read_in_python(self, slots: Sequence[Slot]) -> Iterator[Sequence[Any]]:
        """Yield the rows as `stage_rows` takes them, and keep the first and last in `_head` and `_tail`."""
        positions = [slot.position for slot in slots]
        label_positions = [slot.position for slot in slots if slot.is_label]
        margin = margin_of(slots, self.width)
        no_fields = [None] * len(slots)
        row_above: list[str] = []
        self._head.clear()
        self._tail.clear()
        with self._open_bytes() as file:
            lines = islice(io.TextIOWrapper(file, self.encoding, newline=""), self.header_line, None)
            records = Records(self.path, lines, after_line=self.header_line, delimiter=self.delimiter, width=self.width)
            try:
                for line, row in records:
                    self._tail.append((line, row))
                    if len(self._head) < HEADER_SEARCH_ROWS:
                        self._head.append((line, row))
                    if len(row) != self.width:
                        yield line, f"the row has {len(row)} fields, not {self.width}", *no_fields, None
                        continue
                    if row_above and records.ditto_lines and records.ditto_lines[-1] == line:
                        for i in label_positions:
                            if row[i] == DITTO:
                                row[i] = row_above[i]
                    row_above = row
                    yield line, None, *[row[i] for i in positions], " ".join([row[i] for i in margin])
            except UnicodeError:
                raise InputError(
                    f"{self.path} is not {self.encoding} text, after line {records.line}. "
                    "Give its `encoding`, or save it as UTF-8."
                ) from None
        self._note_quotation_marks(records)

    def _note_quotation_marks(self, records: Records) -> None:
        if starts := records.multiline_starts:
            self.notes.append(
                f"{len(starts):,} rows of {self.path.name} span several lines inside quotation marks; "
                f"the first is at line {starts[0]}."
            )
        if lines := records.ditto_lines:
            self.notes.append(
                f"{len(lines):,} lines of {self.path.name} have a quotation mark alone in a field (lines "
                f"{', '.join(map(str, lines[:8]))}). It was read as a ditto mark: the level or date above."
            )


def _merit(delimiter: str, header: Header, records: list[tuple[int, list[str]]]) -> tuple[int, ...]:
    """Rank a delimiter by the header that it gives. Decimal commas can make a row of data look like a better one."""
    rows = [row for _, row in records[header.last_row + 1 :] if len(row) == len(header.names) > 1]
    with_commas = [cell for row in rows for cell in row if "," in cell]
    explains_commas = delimiter != "," and bool(with_commas) and all(map(NUMBER_WITH_COMMA.fullmatch, with_commas))
    is_fully_split = not any(other in name for name in header.names for other in DELIMITERS if other != ",")
    return header.score.wanted_names, explains_commas, header.score.filled_cells, is_fully_split


def _count_byte(text: bytes, byte: int) -> int:
    """NumPy does this faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == byte))


def _first_records(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return the first records of a text, each with the line that it ends on."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for row in islice(reader, HEADER_SEARCH_ROWS):
            records.append((reader.line_num, row))
    except csv.Error:
        pass  # Reported with its line when the file is read in full.
    return records
