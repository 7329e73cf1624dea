"""From the blocks of all sheets to tables: which factors each number is for."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from tariff_pipeline.manual import words
from tariff_pipeline.manual.bands import band_in, refuse_date
from tariff_pipeline.manual.cells import Cell
from tariff_pipeline.manual.layout import Block
from tariff_pipeline.manual.perils import (
    NAMELESS_SHEET,
    PARTS_OF_TITLE,
    Perils,
    column_names,
    find_perils,
    give_perils,
    is_grid,
)
from tariff_pipeline.manual.rows import CROSSED, Entry, Label
from tariff_pipeline.manual.words import says, subject_of
from tariff_pipeline.reading.formats.table import header_key


@dataclass
class Table:
    """The entries of one block that are for one peril, or for all, and for the same factors or the same amount.

    `caption` has the words that may say what its numbers are.
    """

    peril: str
    caption: str
    entries: list[Entry] = field(default_factory=list)

    @property
    def factors(self) -> list[str]:
        return [name for name, _ in self.entries[0].levels]

    @property
    def cell(self) -> Cell:
        return self.entries[0].value


def tables_of(blocks: list[Block]) -> list[Table]:
    perils = find_perils(blocks)
    grids = [block for block in blocks if is_grid(block, perils)]
    for block in blocks:
        give_perils(block, perils)
        if block not in grids:
            _name_factor(block, blocks, perils)
    known: dict[str, set[str]] = {}
    for name, label in (level for block in blocks if block not in grids for e in block.entries for level in e.levels):
        known.setdefault(name, set()).add(header_key(label.text))
    for block in grids:
        _name_grid(block, known, perils)

    tables: dict[object, Table] = {}
    for number, block in enumerate(blocks):
        is_long = block.headings and block.headings.factor
        caption = "" if is_long else " ".join(title.text for title in block.titles[:2]) or block.corner.sheet
        for entry in block.entries:
            # A long table may go on under repeated headings.
            key = (
                -1 if is_long else number,
                entry.peril,
                entry.amount,
                *(header_key(name) for name, _ in entry.levels),
            )
            tables.setdefault(key, Table(entry.peril, caption)).entries.append(entry)
    return list(tables.values())


def _subjects(texts: Iterable[str], perils: Perils) -> list[str]:
    """Say what each title is about, beside a peril."""
    subjects = []
    for text in texts:
        parts = [part for part in re.split(PARTS_OF_TITLE, subject_of(text)) if part and header_key(part) not in perils]
        subject = subject_of(parts[-1]) if parts else ""
        for peril in perils.values():
            subject = subject if len(parts) > 1 else re.sub(rf"(?i)^{re.escape(peril)}[\s_]+", "", subject)
        if not says(subject, NAMELESS_SHEET):
            subjects.append(subject)
    return subjects


def _name_factor(block: Block, blocks: list[Block], perils: Perils) -> None:
    """Name a factor that the headings do not: after a sheet that has only this table, or else after the title."""
    is_alone = sum(other.corner.sheet == block.corner.sheet for other in blocks) == 1
    texts = [block.corner.sheet] * is_alone + [title.text for title in block.titles]
    names = [*_subjects(texts, perils), *filter(None, column_names(block)[:1])]
    is_long = block.headings and block.headings.factor
    is_banded = _are_numbers([label for entry in block.entries for _, label in entry.levels])
    for entry in block.entries:
        if not names and not all(name for name, _ in entry.levels):
            raise block.corner.error("The table does not name its factor. Write the name over its column of levels.")
        entry.levels = [(subject_of(name) or names[0], label) for name, label in entry.levels]
        for position, (name, label) in enumerate(entry.levels):
            if not is_long and says(name, f"(rating )?(factor|variable)|item|{words.DISCOUNT}|{words.SURCHARGE}"):
                raise label.cell.error(
                    f"{label.text!r} lacks a level. Use the columns `factor`, `level` and the value."
                )
            number = re.sub(r"(?i)[\s_]+(band|range|bracket)s?$", "", name)
            if is_banded and number != name:  # `Age band` is found from the age.
                entry.levels[position] = number, label
                entry.other_names.append(name)
        if len(entry.levels) == 1 and not is_long:
            entry.other_names += _subjects([block.corner.sheet] * is_alone + [t.text for t in block.titles[:1]], perils)


def _name_grid(block: Block, known: dict[str, set[str]], perils: Perils) -> None:
    """Find the factors down and across a grid: in its corner, its caption or its title, or by their levels."""
    assert block.headings
    if not block.entries[0].levels:
        raise block.corner.error("The table is not understood. Give each amount a row, with its name and one value.")
    corner, _ = block.entries[0].levels[-1]
    down_labels = [entry.levels[-1][1] for entry in block.entries if entry.levels]
    across_labels = [Label(cell) for cell in block.headings.values]
    for label in across_labels:
        refuse_date(label.cell)

    def owners(labels: list[Label]) -> list[str]:
        return [name for name, levels in known.items() if {header_key(label.text) for label in labels} <= levels]

    names = re.split(rf"\s*[\\/|]\s*|{CROSSED}", corner)
    down, across = names if len(names) == 2 else (subject_of(corner), "")
    captions = [title.text for title in block.titles if title.column >= block.headings.values[0].column]
    across = across or "".join(_subjects(captions[:1], perils))
    texts = _subjects([*(title.text for title in block.titles), block.corner.sheet], perils)
    pairs = [pair for text in texts if len(pair := re.split(rf"{CROSSED}|(?i:\s+and\s+)", text)) == 2]
    if pairs and not (down and across):
        first, second = pairs[0]
        downs, acrosses = (
            {*map(header_key, [name, *owners(labels)])}
            for name, labels in ((down, down_labels), (across, across_labels))
        )
        is_straight = header_key(first) in downs or header_key(second) in acrosses
        is_turned = header_key(second) in downs or header_key(first) in acrosses
        # Levels that are taken for the wrong factor have no rate, but bands would give a wrong one.
        if is_straight != is_turned or not all(map(_are_numbers, (down_labels, across_labels))):
            first, second = (second, first) if is_turned and not is_straight else (first, second)
            down, across = down or first, across or second

    def in_full(name: str, labels: list[Label]) -> str:
        """A grid may say `Age`, or nothing, for the only other table with those levels, `Driver age`."""
        found = [owner for owner in owners(labels) if header_key(name) in header_key(owner)]
        return found[0] if len(found) == 1 and header_key(name) not in map(header_key, known) else name

    down, across = in_full(down, down_labels), in_full(across, across_labels)
    if not (down and across) or header_key(down) == header_key(across):
        raise block.corner.error(
            "It is not clear what the table's rows and columns are. For a grid, write its factors in the corner, as "
            "`age \\ power`. For one factor, keep one column, named `relativity`. Give each peril a base rate."
        )
    for entry in block.entries:
        if entry.levels:
            entry.levels[-1:] = [(subject_of(down), entry.levels[-1][1]), (subject_of(across), Label(entry.heading))]


def _are_numbers(labels: list[Label]) -> bool:
    return any(label.band or band_in(label.cell) for label in labels)
