"""Split lines of text into records, minding quotation marks that quote nothing."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.layout import is_figure

DITTO = '"'
BLANK = " \t\x1a\xa0\r\n\0"

csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))


class Records:
    """Iterates over the records that hold anything, each with the number of its first line.

    `line` is the last line read. `multiline_starts` has the first line of each record that spans several, and
    `ditto_lines` the lines that have a quotation mark alone in a field.
    """

    def __init__(self, path: Path, lines: Iterable[str], *, after_line: int, delimiter: str, width: int) -> None:
        self.path = path
        self.line = after_line
        self.delimiter = delimiter
        self.width = width
        self.multiline_starts: list[int] = []
        self.ditto_lines: list[int] = []
        self._source = iter(lines)
        self._read_ahead = deque[str]()
        self._record_lines: list[str] = []
        edge = re.escape(delimiter)
        self._lone_quote = re.compile(rf'(?<![^{edge}]) *" *(?![^{edge}\r\n])')

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        try:
            for row in csv.reader(self._lines(), delimiter=self.delimiter, skipinitialspace=True, strict=True):
                first_line = self.line - len(self._record_lines) + 1
                if len(self._record_lines) > 1:
                    self._refuse_joined_rows(first_line)
                    self.multiline_starts.append(first_line)
                self._record_lines.clear()
                if "".join(row).strip(BLANK):
                    yield first_line, row
        except csv.Error as error:
            first_line = self.line - len(self._record_lines) + 1
            raise InputError(
                f"{self.path}, line {first_line}: A quotation mark is not closed, or text "
                f"follows it ({error}), so the rows cannot be told apart. Correct that line."
            ) from None

    def _lines(self) -> Iterator[str]:
        """Feed the CSV reader, with ditto marks escaped."""
        while True:
            text = self._read_ahead.popleft() if self._read_ahead else next(self._source, "")
            if not text:
                return
            self.line += 1
            if DITTO in text and not self._record_lines and self._has_dittos(text):
                self.ditto_lines.append(self.line)
                text = self._escaped(text)
            self._record_lines.append(text)
            yield text

    def _has_dittos(self, text: str) -> bool:
        """Whether a mark alone in its field opens no quotation: this line and the next are whole rows without one."""
        if not self._lone_quote.search(text) or self._is_whole_row(text) or not self._is_whole_row(self._escaped(text)):
            return False
        following = self._peek()
        return not following or self._is_whole_row(following) or self._is_whole_row(self._escaped(following))

    def _peek(self) -> str:
        """Return the next line that is not blank, without using it up; empty at the end of the file."""
        while not (self._read_ahead and self._read_ahead[-1].strip(BLANK)):
            text = next(self._source, "")
            if not text:
                return ""
            self._read_ahead.append(text)
        return self._read_ahead[-1]

    def _escaped(self, text: str) -> str:
        return self._lone_quote.sub('""""', text)

    def _is_whole_row(self, text: str) -> bool:
        try:
            fields = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return False
        return len(fields) == self.width

    def _refuse_joined_rows(self, first_line: int) -> None:
        """Refuse a record whose first line, and at least half of the others, look like whole rows of data."""
        rows = [text.split(self.delimiter) for text in self._record_lines]
        first_is_data, *others_are_data = (len(row) == self.width and any(map(is_figure, row)) for row in rows)
        if self.width > 2 and first_is_data and 2 * sum(others_are_data) >= len(others_are_data):
            raise InputError(
                f"{self.path}, lines {first_line:,} to {self.line:,}: These look like rows of their own, but quotation "
                "marks join them into one. Remove the stray marks from the first and the last."
            )
