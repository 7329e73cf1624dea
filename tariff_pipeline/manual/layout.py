"""Find the tables and the single amounts on a sheet. A number that belongs to neither is refused."""

import re
from dataclasses import dataclass, field, replace

from tariff_pipeline.manual import words
from tariff_pipeline.manual.bands import band_in, refuse_date
from tariff_pipeline.manual.cells import Cell, Sheet
from tariff_pipeline.manual.headings import Headings, beside_value_word, read_headings
from tariff_pipeline.manual.rows import Entry, Label, amount_and_qualifier, entries_of_row, name_perils
from tariff_pipeline.manual.words import amount_named, is_title, says

YEAR = r"\b(19|20)\d\d\b"
LOOK_AHEAD = 6  # The lines under a heading that show whether its column has numbers.
AN_AMOUNT_IN_WORDS = r"(?i)\b(minimum premium|(policy|fixed|admin\w*) (fee|charge))\b(?! \d{4})[^.;]{0,20}\d"


@dataclass
class Block:
    """A table, or a single amount without `headings`. `titles` are the texts above it, the nearest first."""

    corner: Cell
    entries: list[Entry]
    titles: list[Cell] = field(default_factory=list)
    headings: Headings | None = None


class SheetReader:
    """Reads a sheet into `blocks`. `unread` has the cells with figures that no rate rests on."""

    def __init__(self, sheet: Sheet) -> None:
        self.blocks: list[Block] = []
        self.unread: list[Cell] = []
        self._left = dict(sheet)
        self._last_line = max(line for line, _ in sheet)
        self._texts: list[Cell] = []
        for place, cell in sheet.items():
            if place in self._left and not (self._read_amount(cell) or self._read_table(cell)):
                self._read_text(cell)

    def _at(self, line: int, column: int) -> Cell | None:
        return self._left.get((line, column))

    def _take(self, *cells: Cell | None) -> None:
        for cell in filter(None, cells):
            self._left.pop((cell.line, cell.column), None)

    def _is_number(self, line: int, column: int) -> bool:
        return bool((cell := self._at(line, column)) and cell.is_number)

    def _read_text(self, cell: Cell) -> None:
        beside = self._at(cell.line, cell.column + 1)
        if cell.is_number:
            raise cell.error(
                f"{cell.text!r} is in no table that is understood. Give its table headings such as `level` and "
                "`relativity`, label it as the base rate, fixed fee or minimum premium, or remove it."
            )
        if words.mentions(cell.text, words.ANOTHER_UNIT):
            raise cell.error(f"{cell.text!r} speaks of other rates than a policy's for a year. Give only those.")
        if beside and says(cell.text, words.DOCUMENT):
            self._take(beside)
            cell = replace(cell, value=f"{cell.text} {beside.text}")
        else:
            self._texts.append(cell)
        self._pass_over(cell)

    def _pass_over(self, cell: Cell) -> None:
        if re.search(r"(?i)\d|\b(minimum|fee)\b", re.sub(YEAR, "", words.subject_of(cell.text))):
            self.unread.append(cell)
        self._take(cell)

    def _read_amount(self, label: Cell) -> bool:
        """Read an amount that stands beside its label, under it, or after a colon."""
        name, colon, figure = re.sub("=", ":", label.text).partition(":")
        amount, qualifier = amount_and_qualifier(name)
        if not amount:
            return False
        line, column = label.line, label.column
        beside = self._at(line, column + 1) or self._at(line, column + 2)
        value: Cell | None = replace(label, value=figure.strip())
        if not (colon and figure):
            is_heading = beside is self._at(line, column + 1) and beside and not amount_named(beside.text)
            value = beside if beside and beside.is_number else None if is_heading else self._at(line + 1, column)
        if not (value and value.is_number) or (value is beside and self._is_number(line, value.column + 1)):
            return False
        if value.line > line and (self._is_number(line + 2, column) or self._at(line + 1, column - 1)):
            return False  # It heads a column.
        unit = self._at(value.line, value.column + 1)
        if unit and not amount_named(f"base rate ({unit.text})"):
            return False
        self._take(label, value)
        entry = Entry(value, label, amount=amount, qualifier=qualifier)
        self.blocks.append(Block(label, [entry], self._titles_over(range(column, column + 2), line)))
        return True

    def _read_table(self, first: Cell) -> bool:
        line, column = first.line, first.column
        row = self._run_from(first)
        below = self._at(line + 1, column)
        if self._at(line + 1, column - 1) and self._is_number(line + 1, column):  # The corner is empty.
            side = self._at(line + 1, column - 2)  # The rows' factor may stand once, to the left of its levels.
            name = side.text if side and not side.is_number and not self._at(line + 2, column - 2) else "level"
            row.insert(0, replace(first, column=column - 1, value=name))
        elif (len(row) == 2 and row[1].is_number) or (below and says(below.text, words.DOCUMENT)):
            return False
        elif len(row) == 1 and not first.is_number and self._is_number(line + 1, column + 1):  # A title alone.
            is_over_a_grid = self._at(line + 2, column - 1)
            if not below or is_over_a_grid or amount_and_qualifier(below.text)[0]:
                return False
            row = [replace(first, value="level"), replace(first, column=column + 1, value="value")]
        if len(row) < 2 or row[0].is_number or self._is_number(line + 1, row[-1].column + 1):
            return False
        headings = read_headings(row, self._has_numbers)
        if not headings or (headings.across and not any(self._is_number(line + 1, c.column) for c in headings.values)):
            return False
        entries = self._read_rows(headings)
        if not entries:
            return False
        titles = self._titles_over(headings.span, line)
        if first not in row:
            titles.insert(0, first)
        self._take(*headings.cells)
        is_one_row = headings.across and not headings.factor and entries[-1].value.line == line + 1
        if is_one_row and below and entries[0].levels and beside_value_word(below.text) == "":  # It lies on its side.
            for entry in entries:
                refuse_date(entry.heading)
            entries = [Entry(entry.value, below, [(headings.axes[0].name, Label(entry.heading))]) for entry in entries]
            headings = replace(headings, values=[below], across=False)
        self.blocks.append(Block(first, entries, titles, headings))
        return True

    def _run_from(self, first: Cell) -> list[Cell]:
        """List a cell and its neighbours to the right. Before the first numbers, an empty column only makes room."""
        row, lines = [first], range(first.line, first.line + LOOK_AHEAD)
        while True:
            column = row[-1].column + 1
            is_room = not any(self._at(line, column) or self._is_number(line, column - 1) for line in lines)
            is_room = is_room and bool(self._at(first.line + 1, column - 1))
            if not (cell := self._at(first.line, column + is_room)):
                return row
            row.append(cell)

    def _has_numbers(self, heading: Cell) -> bool:
        """Whether most of a column's first cells are numbers, down to the end of its table."""
        cells: list[Cell] = []
        for line in range(heading.line + 1, heading.line + 1 + LOOK_AHEAD):
            cell = self._at(line, heading.column)
            if cells and not (cell or self._at(line, heading.column - 1)):
                break
            cells += [cell] if cell else []
        numbers = sum(cell.is_number for cell in cells)
        return 2 * numbers >= len(cells) and (numbers > 0 or beside_value_word(heading.text) == "")

    def _titles_over(self, columns: range, line: int) -> list[Cell]:
        """Take the texts that stand above some columns, and that no earlier table has taken."""
        titles = [text for text in self._texts if text.column in columns and text.line < line]
        self._texts = [text for text in self._texts if text not in titles]
        return [title for title in reversed(titles) if is_title(title.text)]

    def _read_rows(self, headings: Headings) -> list[Entry]:
        entries: list[Entry] = []
        above: dict[int, Cell] = {}  # The last label of each column, for those that are written only once.
        rows: list[tuple[Cell | None, list[Entry]]] = []  # Each with its peril.
        last_line = headings.cells[0].line
        for line in range(last_line + 1, self._last_line + 1):
            row = {column: cell for column in headings.span if (cell := self._at(line, column))}
            if not row:
                continue
            after_gap = line > last_line + 1 and bool(entries)
            if not (self._resumes(headings, row, above) if after_gap else self._continues(headings, row)):
                break
            self._take(*row.values())
            if _is_total(headings, row, above):
                self.unread.append(next(iter(row.values())))
                continue
            for column in (heading.column for heading in headings.unread if heading.column in row):
                if not (row[column].is_number and column in above and above[column].is_number):
                    self._pass_over(row[column])
            above |= row
            of_row = entries_of_row(headings, row, above)
            peril, factor = (row.get(cell.column) if cell else None for cell in (headings.peril, headings.factor))
            if rows and headings.factor and not (peril or factor):  # A factor that is named once keeps its peril.
                rows[-1][1].extend(of_row)
            else:
                rows.append((peril, of_row))
            entries += of_row
            last_line = line
        name_perils(rows)
        return entries

    def _continues(self, headings: Headings, row: dict[int, Cell]) -> bool:
        """Whether a row belongs to the table right above it. A level without its value does, and is then refused."""
        values, first = _values_in(headings, row), next(iter(row.values()))
        if any(cell.is_number for cell in values):
            return True
        if len(row) > 1:
            return all(beside_value_word(cell.text) is None for cell in values)
        if headings.factor and first.column == headings.factor.column:  # A factor's name may have a row of its own.
            return self._has_values(headings, first.line + 1) and not self._at(first.line + 1, first.column)
        is_over_headings = not self._has_values(headings, first.line + 1) and self._at(first.line + 1, first.column + 1)
        return is_title(first.text) and ":" not in first.text and not is_over_headings

    def _resumes(self, headings: Headings, row: dict[int, Cell], above: dict[int, Cell]) -> bool:
        """Whether a table goes on after an empty row."""
        values, first = _values_in(headings, row), next(iter(row.values()))
        factor = row.get(headings.factor.column) if headings.factor else None
        if not any(cell.is_number for cell in values):
            is_same_factor = factor and values and factor.text == above.get(factor.column, first).text
            return bool(is_same_factor or (factor and len(row) == 1)) and self._continues(headings, row)
        is_another_table = self._is_number(first.line, headings.span.stop) or "\\" in first.text or first is values[0]
        if is_another_table or says(first.text, words.DOCUMENT):
            return False
        # A lone row may be something else, such as a tax.
        follows_bands = bool(band_in(above.get(first.column, first)))
        is_level = follows_bands if band_in(first) else not follows_bands and self._has_values(headings, first.line + 1)
        return bool(headings.factor or (is_level and not headings.across and not amount_and_qualifier(first.text)[0]))

    def _has_values(self, headings: Headings, line: int) -> bool:
        return any(self._is_number(line, heading.column) for heading in headings.values)


def _is_total(headings: Headings, row: dict[int, Cell], above: dict[int, Cell]) -> bool:
    """Whether a row is a table's total. `Total` may be a level too, as beside `Partial`."""
    first, *others = row.values()
    if not (says(first.text, words.TOTAL) and first.column in above and all(cell.is_number for cell in others)):
        return False
    is_no_level = headings.factor or headings.peril or band_in(above[first.column]) or not _values_in(headings, row)
    return bool(is_no_level) or any(heading.column in row for heading in headings.unread)


def _values_in(headings: Headings, row: dict[int, Cell]) -> list[Cell]:
    return [row[heading.column] for heading in headings.values if heading.column in row]
