"""Mark the rows of a file that hold totals or remarks. Counted as policies, totals would double the portfolio."""

import math
import re

from tariff_pipeline.database import Database
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.subtotals import WORDS, find_subtotals
from tariff_pipeline.reading.formats.table import REMARK
from tariff_pipeline.reading.values.fields import Staged

TOTAL = re.compile(rf"\b(?:{WORDS})\b", re.IGNORECASE)


def mark_totals(database: Database, file: Staged, number: int, rows: int, last_lines: list[int]) -> list[str]:
    """Mark the file's totals and remarks, set aside what only may be totals, and return notes."""
    values = {"file": file, "number": number, "Status": Status}
    if file.table.has_remarks:
        database.run("load/mark_remarks", reason=REMARK, **values)
        counted = database.row("load/count_data_rows", **values)
        rows, last_lines = counted["rows"], counted["last_lines"]
    if rows < 2:
        return []
    found, notes, name = find_subtotals(database, file, number, rows), [], file.table.path.name
    if lines := found.lines:
        database.run("load/mark_subtotals", lines=lines, **values)
        shown = ", ".join(map(str, lines[:8])) + (f" and {len(lines) - 8:,} more" if lines[8:] else "")
        notes.append(
            f"Lines {shown} of {name} hold totals of other rows, and are not counted."
            if lines[1:]
            else f"Line {lines[0]:,} of {name} holds totals, and is not counted."
        )
    if found.grand_total in last_lines:
        database.run("load/mark_totals_row", line=found.grand_total, **values)
    elif max(last_lines) not in lines:
        notes += _mark_last_row(database, file, number, rows - len(lines), min(last_lines))
    if found.doubtful:
        database.run("load/set_aside_subtotals", lines=found.doubtful, **values)
    return notes


def _mark_last_row(database: Database, file: Staged, number: int, rows: int, first: int) -> list[str]:
    """At the end of a file, a row of totals can be known even if it does not add up."""
    numbers = [key for key, column in file.columns.items() if column.role == "number"]
    values = {"file": file, "number": number, "Status": Status}
    tail = database.run("load/last_rows", described=file.labels, numbers=numbers, first=first, **values).fetchall()
    above = rows - len(tail)
    for position, (line, labels, figures, sums) in enumerate(tail):
        fields = file.table.last_row if line == tail[-1][0] else []
        pairs = [(own, total or 0) for own, total in zip(figures, sums, strict=True) if own]
        matches = [math.isclose(own, total, rel_tol=1e-3) for own, total in pairs]
        if above + position and _holds_totals(labels, fields, matches, above + position, is_last=line == tail[-1][0]):
            database.run("load/mark_totals_row", line=line, **values)
            return [f"Line {line:,} of {file.table.path.name} holds totals, and is not counted."]
        # Without a word or a blank to confirm it, the user must decide; `max_rejected` then asks.
        if all(matches) and len(matches) >= (2 if above + position < 20 else 1) and above + position >= 4:
            database.run("load/set_aside_sum_row", line=line, **values)
    return []


def _holds_totals(labels: list[str], fields: list[str], matches: list[bool], above: int, is_last: bool) -> bool:
    """It takes two of three signs: a word such as `Total`, no levels of its own, and the sums of the rows above.

    `labels` are the row's levels, keys and dates, and `matches` says of each of its figures whether it is the sum.
    """
    worded = any(TOTAL.search(text) for text in (*labels, *fields))
    blank = not any(label and not TOTAL.search(label) for label in labels)
    if matches and all(matches):
        # Under a single row, equal figures are as likely a second policy.
        return (worded and blank) or (above > 1 and (worded or blank) and (is_last or len(matches) > 1))
    # In a table of one factor, `Total` may be a level, such as a kind of cover.
    return worded and blank and is_last and not (len(labels) == 1 and labels[0])
