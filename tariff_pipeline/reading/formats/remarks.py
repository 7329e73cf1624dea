"""Keep units, footers and repeated headers in a staged view, as rows without fields."""

from collections.abc import Sequence

from tariff_pipeline.database import Database
from tariff_pipeline.reading.formats.layout import Numbered, find_remarks
from tariff_pipeline.reading.formats.table import REMARK, Slot, Table


def stage_remarks(
    database: Database,
    table: Table,
    view: str,
    slots: Sequence[Slot],
    head: Sequence[Numbered],
    tail: Sequence[Numbered],
) -> None:
    """`head` and `tail` are the first and last rows under the header that hold anything."""
    remarks, name = find_remarks(table.columns, head, tail), table.path.name
    for kind in dict.fromkeys(kind for kind, _ in remarks.values()):
        lines = sorted(line for line, (own, _) in remarks.items() if own == kind)
        text = " | ".join(cell.strip() for cell in remarks[lines[0]][1] if cell.strip())[:80]
        place = f"line {lines[0]:,}" if len(lines) == 1 else f"lines {lines[0]:,} to {lines[-1]:,}"
        scale = "" if kind == "a footer" else " No value is rescaled by it."
        table.notes.append(f"{name} has {kind} at {place} ({text!r}), not counted as data.{scale}")
    table.last_row = next((list(row) for line, row in reversed(tail) if line not in remarks), [])
    names = [table.columns[slot.position] for slot in slots]
    found = database.row("read/repeated_headers", view=view, names=names)["lines"] if len(names) > 1 else None
    if repeats := sorted(set(found or []) - set(remarks)):
        table.notes.append(f"{name} repeats its header {len(repeats):,} times, first at line {repeats[0]:,}.")
    if lines := [*remarks, *repeats]:
        table.has_remarks = True
        database.run("read/stage_remarks", view=view, lines=lines, width=len(slots), reason=REMARK)
