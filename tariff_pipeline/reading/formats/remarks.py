"""Find the rows under a header that are no data: units, a footer, or the header again.

They stay in the staged view, as rows without fields.
"""

import re
from collections.abc import Sequence

from tariff_pipeline.database import Database
from tariff_pipeline.reading.formats.layout import Row, figure_columns, filled_cells, has_value, is_figure
from tariff_pipeline.reading.formats.table import REMARK, Slot, Table

FOOTER_ROWS = 30
FOOTER_START = re.compile(
    r"[*#©(=]|--|[^:]*[^\d:]:(\s|$)|(source|quelle|generated|exported|printed|created|page|rows|row count|records"
    r"|record count|notes?|trailer|end of|eof|confidential)\b|\d+ (rows|records)\b",
    re.IGNORECASE,
)
THOUSANDS = re.compile(r"\b1?[ ,.']?000s?\b")  # As in `EUR 000`, which is a unit and no figure.
UNITS = "units or headings"
FOOTER = "a footer"

NumberedRow = tuple[int, Row]  # With its line.


def stage_remarks(
    database: Database,
    table: Table,
    view: str,
    slots: Sequence[Slot],
    *,
    head: Sequence[NumberedRow],
    tail: Sequence[NumberedRow],
) -> None:
    """Mark the remarks in a table's staged view, and add a note for each kind to the table.

    `head` and `tail` are the first and last rows under the header that hold anything.
    """
    file_name = table.path.name
    finder = RemarkFinder(table.columns, head)
    footer = finder.footer(tail)
    units = {line: row for line, row in finder.units().items() if line not in footer}
    for kind, rows in ((UNITS, units), (FOOTER, footer)):
        if rows:
            table.notes.append(_note(file_name, kind, rows))
    remark_lines = [*units, *footer]
    table.last_row = next((list(row) for line, row in reversed(tail) if line not in remark_lines), [])

    if len(slots) > 1:
        names = [table.columns[slot.position] for slot in slots]
        header_lines = database.row("read/staging.repeated_headers", view=view, names=names)["lines"] or []
        if repeats := sorted(set(header_lines) - set(remark_lines)):
            table.notes.append(f"{file_name} repeats its header {len(repeats):,} times, first at line {repeats[0]:,}.")
            remark_lines += repeats
    if remark_lines:
        table.has_remarks = True
        database.run("read/staging.mark_remarks", view=view, lines=remark_lines, width=len(slots), reason=REMARK)


class RemarkFinder:
    """Tells remarks from data, by what the first rows of a table show its data to be like.

    A row with a figure where figures belong, or with a value that the data has, stays a row however damaged it is.
    """

    def __init__(self, names: Row, head: Sequence[NumberedRow]) -> None:
        self._names = names
        self._head = head
        self._figure_columns = figure_columns([row for _, row in head if len(row) > 1 and any(map(is_figure, row))])
        self._data = [(line, row) for line, row in head if any(map(is_figure, self._in_figure_columns(row)))]

    def units(self) -> dict[int, Row]:
        """Return the rows of units or headings, by line. There are at most two, right under the header."""
        units: dict[int, Row] = {}
        if not self._figure_columns:
            return units
        for line, row in self._head[:2]:
            captions = self._in_figure_columns([THOUSANDS.sub("k", cell) for cell in row])
            is_dashes = set(filled_cells(row)) == {"-"}
            has_figures = any(map(is_figure, captions)) or all(map(is_figure, filled_cells(row)))
            if not (captions or is_dashes) or has_figures or self._shares_a_label_with_data(line, row):
                break
            units[line] = row
        return units

    def footer(self, tail: Sequence[NumberedRow]) -> dict[int, Row]:
        """Return the rows of the footer, by line. It begins at the highest sign of one that has no data below it."""
        footer: dict[int, Row] = {}
        if not self._figure_columns:
            return footer
        candidates = {}
        for position in range(len(tail) - 1, 0, -1):
            line, row = tail[position]
            cells = filled_cells(row)
            in_figure_columns = self._in_figure_columns(row)
            starts_as_footer = bool(cells and FOOTER_START.match(cells[0]))
            is_beside_table = not any(name and cell.strip() for name, cell in zip(self._names, row, strict=False))
            # Such as `Rows:` with a number beside it.
            is_captioned_figure = starts_as_footer and len(cells) <= 2 and len(filled_cells(self._names)) > 3
            has_figures = any(map(is_figure, in_figure_columns)) and not is_captioned_figure
            if not is_beside_table and (has_figures or self._shares_a_label_with_data(line, row)):
                break
            candidates[line] = row
            fewest_words = 2 if len(row) < len(self._names) else 4
            is_prose = len(cells) == 1 and len(cells[0].split()) >= fewest_words
            line_above, _ = tail[position - 1]
            follows_blank_line = line > line_above + 1
            # Short of such a sign, a lone word may be a policy without claims, or a row that was cut off.
            if is_beside_table or starts_as_footer or is_prose or len(in_figure_columns) > 1 or follows_blank_line:
                footer |= candidates
        return footer

    def _in_figure_columns(self, row: Row) -> list[str]:
        """Return the values that a row has where figures belong."""
        return [cell for i, cell in enumerate(row) if i in self._figure_columns and has_value(cell)]

    def _shares_a_label_with_data(self, line: int, row: Row) -> bool:
        labels = {(i, cell) for i, cell in enumerate(row) if i not in self._figure_columns and has_value(cell)}
        return any(data_line != line and not labels.isdisjoint(enumerate(cells)) for data_line, cells in self._data)


def _note(file_name: str, kind: str, rows: dict[int, Row]) -> str:
    first, last = min(rows), max(rows)
    text = " | ".join(filled_cells(rows[first]))[:80]
    place = f"line {first:,}" if first == last else f"lines {first:,} to {last:,}"
    scale = " No value is rescaled by it." if kind == UNITS else ""
    return f"{file_name} has {kind} at {place} ({text!r}), not counted as data.{scale}"
