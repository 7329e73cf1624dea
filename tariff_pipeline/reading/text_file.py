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
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import duckdb
import numpy as np

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.table import (
    HEADER_SEARCH_ROWS,
    Slot,
    Table,
    find_header,
    literal_glob,
    stage_rows,
)
from tariff_pipeline.review.data import FileOptions

DELIMITERS = ",;\t|"
CHUNK = 1 << 22
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class TextFile(Table):
    def __init__(self, path: Path, options: FileOptions, wanted: Iterable[str], gzipped: bool) -> None:
        super().__init__(path)
        self.gzipped, self.options = gzipped, options
        with self._bytes() as file:
            sample = file.read(CHUNK // 8)
        self.encoding = self._encoding(sample)
        text = sample.decode(self.encoding, errors="replace").replace("\0", "")
        readings = {d: _first_records(text, d) for d in options.delimiter or DELIMITERS}
        headers = {d: find_header([row for _, row in records], wanted) for d, records in readings.items()}
        self.delimiter = max(headers, key=lambda d: headers[d][1])
        records = readings[self.delimiter][headers[self.delimiter][0] :]
        if not records or not any(map(str.strip, records[0][1])):
            raise InputError(f"{path} is empty. Export it again.")
        self.header_line, self.columns = records[0][0], [name.strip() for name in records[0][1]]
        self.width = self._usual_width([row for _, row in records[1:] if row])
        self._spaced_quotes = f'{self.delimiter} "' in text

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        if (
            self.encoding.startswith("utf-8")
            and not self._spaced_quotes
            and self._stage_directly(database, view, slots)
        ):
            return
        if self.encoding == "utf-8" and not self.options.encoding:
            with self._bytes() as file:
                self.encoding = self._utf8_or_not(iter(lambda: file.read(CHUNK), b""))
        stage_rows(database, view, len(slots), self._rows([slot.position for slot in slots]))

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        try:
            with (gzip.open if self.gzipped else open)(self.path, "rb") as file:
                yield file  # type: ignore[misc]
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{self.path} is a damaged or unfinished gzip file. Copy it again.") from None

    def _encoding(self, sample: bytes) -> str:
        for mark, name in BYTE_ORDER_MARKS:
            if sample.startswith(mark):
                return name
        if self.options.encoding:
            return codecs.lookup(self.options.encoding).name
        if sample.count(0) > len(sample) / 4:
            return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
        return self._utf8_or_not([sample])

    def _utf8_or_not(self, chunks: Iterable[bytes]) -> str:
        decoder, valid, invalid = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 0, 0
        for text in (text for chunk in chunks if not (text := decoder.decode(chunk)).isascii()):
            bad = len(re.findall("[\udc80-\udcff]", text))
            valid, invalid = valid + len(text) - len(text.encode("ascii", "ignore")) - bad, invalid + bad
        if not invalid:
            return "utf-8"
        # A few pairs of cp1252 letters are valid UTF-8 by chance.
        if 20 * valid > invalid:
            raise InputError(f"{self.path} mixes UTF-8 with another encoding. Save it as UTF-8, or give `encoding`.")
        self.notes.append(
            f"{self.path.name} was read as cp1252, not being UTF-8. If accents look wrong, give `encoding`."
        )
        return "cp1252"

    def _usual_width(self, rows: list[list[str]]) -> int:
        """The header's width, unless it or nearly every row merely ends in spare delimiters."""
        named = max(i for i, name in enumerate(self.columns) if name) + 1
        widths = Counter(map(len, rows))
        for width, count in widths.most_common(1):
            spare = not any(cell.strip() for row in rows if len(row) == width for cell in row[named:])
            if width >= named and spare and count > 0.9 * len(rows):
                self.columns = self.columns[:width]
                return width
        return len(self.columns)

    def _stage_directly(self, database: Database, view: str, slots: Sequence[Slot]) -> bool:
        try:
            database.run("read/stage_text", file=self, path=literal_glob(self.path), view=view, slots=slots)
        except (duckdb.InvalidInputException, duckdb.ConversionException, duckdb.IOException):
            return False
        found = database.row("read/count_staged", view=view, width=len(slots))
        return not found["blank_rows"] and self._has_only_plain_lines(found["rows"])

    def _has_only_plain_lines(self, rows: int) -> bool:
        delimiter, newlines, tail = self.delimiter.encode(), 0, b""
        with self._bytes() as file:
            for _ in range(self.header_line):
                file.readline()
            while chunk := file.read(CHUNK) + file.readline():
                codes, body = np.frombuffer(chunk, np.uint8), chunk.rstrip(b"\r\n")
                newlines += int(np.count_nonzero(codes == ord("\n")))
                lines = np.count_nonzero(codes[: len(body)] == ord("\n")) + 1
                # DuckDB forgives spare delimiters at the end of a line, though they may mean that fields have shifted.
                uneven = np.count_nonzero(codes == delimiter[-1]) != lines * (self.width - 1)
                if uneven and (delimiter + b"\n" in body or delimiter + b"\r" in body or body.endswith(delimiter)):
                    return False
                tail = tail[-65536:] + chunk[-65536:]
        body = tail.rstrip(b"\r\n")
        last = body.rpartition(b"\n")[2].decode("utf-8", errors="replace")
        self.last_row = next((row for _, row in _first_records(last, self.delimiter)), [])
        return bool(newlines - tail[len(body) :].count(b"\n") + bool(body) == rows)

    def _rows(self, positions: list[int]) -> Iterator[Sequence[Any]]:
        nothing, line, spanning = [None] * len(positions), 0, []
        with self._bytes() as file:
            text = io.TextIOWrapper(file, self.encoding, newline="")
            reader = csv.reader(
                islice(text, self.header_line, None),
                delimiter=self.delimiter,
                skipinitialspace=True,
                strict=True,
            )
            try:
                for row in reader:
                    first, line = self.header_line + line + 1, reader.line_num
                    if not "".join(row).strip(" \t\x1a\xa0"):
                        continue
                    if self.header_line + line > first:
                        spanning.append(first)
                    self.last_row = row
                    if len(row) == self.width:
                        yield first, None, *(row[i] for i in positions)
                    else:
                        yield first, f"the row has {len(row)} fields, not {self.width}", *nothing
            except csv.Error as error:
                raise InputError(
                    f"{self.path}, line {self.header_line + line + 1}: A quotation mark is not closed, or text follows "
                    f"it ({error}), so the rows cannot be told apart. Correct that line."
                ) from None
            except UnicodeError:
                raise InputError(
                    f"{self.path} is not {self.encoding} text, after line {self.header_line + line}. "
                    "Give its `encoding`, or save it as UTF-8."
                ) from None
        if spanning:
            self.notes.append(
                f"{len(spanning):,} rows of {self.path.name} span several lines inside quotation marks; "
                f"the first is at line {spanning[0]}."
            )


def _first_records(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Each record with the line that it ends on."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for row in islice(reader, HEADER_SEARCH_ROWS):
            records.append((reader.line_num, row))
    except csv.Error:
        pass  # Reported with its line when the file is read in full.
    return records
