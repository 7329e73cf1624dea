"""Several files of one kind as one table, with the columns that their folders' names hold."""

from collections.abc import Sequence
from pathlib import Path

from tariff_models.errors import listed
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.folders import partitions_of
from tariff_pipeline.reading.formats.table import Slot, Table, header_key


class Parts(Table):
    """Its `line` runs on from each file to the next."""

    def __init__(self, path: Path, tables: Sequence[Table]) -> None:
        super().__init__(path)
        self._tables, self._partitions = tables, []
        for table in tables:
            own = {header_key(name) for name in table.columns}
            self._partitions.append({k: v for k, v in partitions_of(table.path).items() if header_key(k) not in own})
        self.columns = [*tables[0].columns, *self._partitions[0]]
        for table, partitions in zip(tables, self._partitions, strict=True):
            odd = {*map(header_key, self.columns)} ^ {*map(header_key, [*table.columns, *partitions])}
            if odd - {""} or type(table) is not type(tables[0]):
                what = f"the columns {listed(sorted(odd))}" if odd else "format"
                raise InputError(
                    f"{path}: {tables[0].path.name} and {table.path.name} differ in {what}. Say which to read "
                    "with `table`, a name or a pattern such as 'policies*'."
                )

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        parts, offset, starts = [], 0, []
        for number, (table, partitions) in enumerate(zip(self._tables, self._partitions, strict=True)):
            constants = {header_key(name): value for name, value in partitions.items()}
            own: list[Slot] = []
            fields: list[tuple[int | None, str | None]] = []
            for slot in slots:
                name = self.columns[slot.position]
                if header_key(name) in constants:
                    fields.append((None, constants[header_key(name)]))
                    continue
                in_place = table.columns[slot.position : slot.position + 1] == [name]
                fields.append((len(own), None))
                own.append(Slot(slot.position if in_place else table.position(name, str(self.path)), slot.role))
            table.stage(database, f"{view}_{number}", own or [Slot(0)])
            parts.append((offset, fields))
            starts.append(f"{table.path.name} after {offset:,}")
            offset += database.row("read/last_line", view=f"{view}_{number}")["line"] or 0
            self.notes += table.notes
        self.last_row, self.has_remarks = self._tables[-1].last_row, any(own.has_remarks for own in self._tables)
        database.run("read/stage_parts", view=view, parts=parts)
        if len(parts) > 1:
            self.notes.append(
                f"The {len(parts):,} files of {self.path.name} were read as one table, and their lines are numbered "
                f"on: {', '.join(starts[:6])}{', ...' if starts[6:] else '.'}"
            )
