"""What each column of a table holds, by its heading."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from tariff_pipeline.manual import words
from tariff_pipeline.manual.cells import Cell
from tariff_pipeline.manual.words import plain, says


@dataclass
class Axis:
    """The columns that give a row's level of one factor. `name` is empty where the headings do not give it."""

    name: str = ""
    factor: Cell | None = None
    level: Cell | None = None
    low: Cell | None = None
    high: Cell | None = None


@dataclass
class Headings:
    """A table's headings, by what is under them. `across` says that those of the `values` are levels or perils."""

    cells: list[Cell]
    axes: list[Axis] = field(default_factory=list)
    peril: Cell | None = None
    values: list[Cell] = field(default_factory=list)
    across: bool = False
    unread: list[Cell] = field(default_factory=list)

    @property
    def factor(self) -> Cell | None:
        """The heading of the factors' names, which only a long table has."""
        return self.axes[0].factor if self.axes else None

    @property
    def span(self) -> range:
        return range(self.cells[0].column, self.cells[-1].column + 1)


def beside_value_word(heading: str) -> str | None:
    """Return what a heading of values says beside that: `Fire` of `Fire relativity`. None for any other heading."""
    word = rf"(?:(?:rating|rate|risk|premium)[\s_])?(?:{words.VALUE})"
    text = re.sub(r"(?i)\(?(\bin )?%\)?", " ", heading).strip()
    if (not text and "%" in heading) or says(text, rf"{word}( (or |and )?{word})*"):
        bracket = re.search(r"\((.*)\)", text)
        return bracket[1] if bracket else ""
    match = re.fullmatch(rf"(?i)(.+?)[\s_:-]+{word}|{word}[\s_:-]+(?:for |of )?(.+)", text)
    return match[1] or match[2] if match else None


def read_headings(cells: list[Cell], has_numbers: Callable[[Cell], bool]) -> Headings | None:
    """Read a row as the headings of a table, which may end before the row does. None if they are none."""
    if "\\" in cells[0].text:  # The corner of a grid, whose levels may be any words.
        return Headings(cells, [Axis(cells[0].text, level=cells[0])], values=cells[1:], across=True)
    is_long = any(says(cell.text, words.FACTOR) and not has_numbers(cell) for cell in cells) and any(
        says(cell.text, f"({words.LEVEL}|{words.LEVEL_BESIDE_FACTOR})( ?1)?") or _bound_named(cell) for cell in cells
    )
    values = [
        cell
        for cell in cells[0 if is_long else 1 :]
        if beside_value_word(cell.text) is not None and has_numbers(cell) and not _bound_named(cell)
    ]
    values = [cell for cell in values if not says(cell.text, words.LEVEL) or cell is values[-1]]
    if not is_long and [plain(cell.text) for cell in values] == ["premium"]:  # It may follow `Basic` and `Standard`.
        has_others = any(has_numbers(cell) and not _bound_named(cell) for cell in cells[1:] if cell not in values)
        values = [] if has_others else values
    if not is_long:  # The next table may begin without an empty column.
        between = [cell for cell in cells if values and values[0].column < cell.column < values[-1].column]
        start = next((cell for cell in between if cell not in values and not says(cell.text, words.REMARK)), None)
        if start:
            return read_headings(cells[: cells.index(start)], has_numbers)

    headings = Headings(cells, values=values, across=not values)
    is_factor = [is_long and says(cell.text, words.FACTOR) and cell not in values for cell in cells]
    if sum(is_factor) == 1:
        cells = sorted(cells, key=lambda cell: not is_factor[headings.cells.index(cell)])
    for cell in cells:
        is_after_values = bool(values) and cell.column > values[0].column
        if cell in values:
            continue
        if len(headings.values) > 1 and cell is cells[-1] and says(cell.text, words.TOTAL):
            headings.unread.append(cell)
        elif headings.across and headings.values and not is_long and not says(cell.text, words.REMARK):
            headings.values.append(cell)
        elif (
            says(cell.text, words.REMARK if headings.axes else "")
            or (headings.axes and values and says(cell.text, words.VOLUME))
            or ((is_long or is_after_values) and says(cell.text, f"{words.REMARK}|{words.VOLUME}|{words.STATISTIC}"))
            or (is_long and values and says(cell.text, f"{words.BASE_FLAG}|{words.DOCUMENT}"))
        ):
            headings.unread.append(cell)
        elif says(cell.text, words.PERIL) or (is_long and says(cell.text, words.PERIL_BESIDE_FACTOR)):
            headings.peril = cell
        elif (is_long or not is_after_values) and _add_to_axes(headings.axes, cell, is_long):
            continue
        elif headings.across and has_numbers(cell) and cell is not cells[0]:
            headings.values.append(cell)
        elif not (is_long or is_after_values):
            headings.axes.append(Axis(cell.text, level=cell))
        elif not (is_long or has_numbers(cell) or says(cell.text, words.OPERATION)):
            headings.unread.append(cell)
        else:
            raise cell.error(
                f"The column {cell.text!r} is not understood. Remove it, or name it `note` if no rate rests on it."
            )
    return headings if headings.values else None


def _add_to_axes(axes: list[Axis], cell: Cell, is_long: bool) -> bool:
    """Take a column of factors, of levels or of bounds, and say whether the heading names one."""
    last = axes[-1] if axes else None
    if is_long and says(cell.text, words.FACTOR):
        axes.append(Axis(factor=cell))
    elif says(cell.text, rf"({words.LEVEL}|{words.LEVEL_BESIDE_FACTOR})( ?\d)?" if is_long else words.LEVEL):
        if last and not last.level:
            last.level = cell
        else:
            axes.append(Axis(level=cell))
    elif bound := _bound_named(cell):
        end, name = bound
        if last and last.level and not (last.name or last.factor or last.low or last.high):
            last.name = name  # The column before only names the bands.
        if not last or getattr(last, end) or (name and not last.factor and plain(name) != plain(last.name)):
            axes.append(last := Axis(name))
        setattr(last, end, cell)
    else:
        return False
    return True


def _bound_named(cell: Cell) -> tuple[str, str] | None:
    """Read a heading such as `to` or `Age from`, as the end of a band and the factor's name."""
    text = re.sub(r"\s*\(.*\)", "", cell.text)
    for end, word in (("low", words.FROM), ("high", words.TO)):
        match = re.fullmatch(rf"(?i)(?:{word})|(\D+?)[\s_]+(?:{word})|(?:{word})[\s_]+(\D+)", text)
        if match and text.lower() not in ("low", "high") and not words.amount_named(text, may_be_short=False):
            name = match[1] or match[2] or ""
            return end, "" if says(name, words.LEVEL) else name
    return None
