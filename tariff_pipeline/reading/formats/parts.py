"""Several files of one kind as one table, with the columns that their folders' names hold."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tariff_models.errors import listed
from tariff_pipeline.database import Database, literal
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.folders import partitions_of
from tariff_pipeline.reading.formats.table import Slot, Table, header_key

MOST_NAMED_FILES = 6  # In a note.


class StagedPart(NamedTuple):
    """One file's view. `fields` has the SQL for each slot of the whole table: a column, or a folder's value."""

    file_name: str
    view: str
    lines_before: int
    fields: list[str]


class Parts(Table):
    """Tables with the same columns, one after another. Its `line` runs on from each file to the next."""

    def __init__(self, path: Path, tables: Sequence[Table]) -> None:
        super().__init__(path)
        self._tables = tables
        first = tables[0]
        self.columns = [*first.columns, *_folder_columns(first)]
        keys = set(map(header_key, self.columns))
        for table in tables:
            unshared = keys ^ set(map(header_key, [*table.columns, *_folder_columns(table)]))
            if unshared - {""} or type(table) is not type(first):
                difference = f"the columns {listed(sorted(unshared))}" if unshared else "format"
                raise InputError(
                    f"{path}: {first.path.name} and {table.path.name} differ in {difference}. Say which to read "
                    "with `table`, a name or a pattern such as 'policies*'."
                )

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        parts = []
        lines_before = 0
        for number, table in enumerate(self._tables):
            part_view = f"{view}_{number}"
            fields = self._stage_part(database, table, part_view, slots)
            parts.append(StagedPart(table.path.name, part_view, lines_before, fields))
            lines_before += database.row("read/staging.last_line", view=part_view)["line"] or 0
            self.notes += table.notes
        self.last_row = self._tables[-1].last_row
        self.has_remarks = any(table.has_remarks for table in self._tables)
        database.run("read/staging.join_parts", view=view, parts=parts)
        if len(parts) > 1:
            starts = [f"{part.file_name} after {part.lines_before:,}" for part in parts[:MOST_NAMED_FILES]]
            ending = ", ..." if len(parts) > MOST_NAMED_FILES else "."
            self.notes.append(
                f"The {len(parts):,} files of {self.path.name} were read as one table, and their lines are numbered "
                f"on: {', '.join(starts)}{ending}"
            )

    def _stage_part(self, database: Database, table: Table, view: str, slots: Sequence[Slot]) -> list[str]:
        """Stage the columns that one file holds itself, and return the SQL for each slot."""
        folder_values = {header_key(name): value for name, value in _folder_columns(table).items()}
        part_slots: list[Slot] = []
        fields = []
        for slot in slots:
            name = self.columns[slot.position]
            if header_key(name) in folder_values:
                fields.append(f"{literal(folder_values[header_key(name)])}::VARCHAR")
                continue
            is_in_place = slot.position < len(table.columns) and table.columns[slot.position] == name
            position = slot.position if is_in_place else table.position(name, str(self.path))
            fields.append(f"c{len(part_slots)}")
            part_slots.append(slot._replace(position=position))
        table.stage(database, view, part_slots or [Slot(0)])
        return fields


def _folder_columns(table: Table) -> dict[str, str | None]:
    """Return the columns that a file's folders name and that the file itself lacks, with their values."""
    stored = {header_key(name) for name in table.columns}
    return {name: value for name, value in partitions_of(table.path).items() if header_key(name) not in stored}
