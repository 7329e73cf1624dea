"""Apply the rule to one stored file, and mark its rows."""

from tariff_pipeline.database import Database
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.totals.candidates import signs_of_labelled_rows
from tariff_pipeline.ingest.totals.last_rows import signs_of_last_rows
from tariff_pipeline.ingest.totals.rule import LABEL_WITHOUT_SUM, SUM_WITHOUT_LABEL, Signs
from tariff_pipeline.reading.formats.table import REMARK
from tariff_pipeline.reading.values.fields import StagedFile
from tariff_pipeline.review.data import TableSource

MOST_LINES_SHOWN = 8
REMEDY = "If that is wrong, give `totals_rows: false`."


def mark_totals(
    database: Database, file: StagedFile, number: int, rows: int, last_lines: list[int], source: TableSource
) -> list[str]:
    """Mark the file's totals and remarks, set aside what only may be totals, and return notes.

    `number` is the file's position in `stored.rows`, where it has `rows` rows that end with `last_lines`.
    """
    if file.table.has_remarks:
        rest = database.row("load/totals.mark_remarks", number=number, remark=REMARK, Status=Status)
        rows, last_lines = rest["rows"], rest["last_lines"]
    if rows < 2 or not source.totals_rows:
        return []

    labelled = signs_of_labelled_rows(database, file, number, rows)
    totals = labelled.totals
    at_end: list[Signs] = []
    closing_line = None  # The totals row that ends the table, after which there is only a footer.
    has_own_order = not source.query  # A query's rows are stored sorted, so it is no sign to come last.
    if has_own_order and labelled.grand_total in last_lines:
        closing_line = labelled.grand_total
    elif has_own_order and max(last_lines) not in totals:
        at_end = signs_of_last_rows(database, file, number, rows, first_line=min(last_lines), known_totals=totals)
        closing_line = next((row.line for row in at_end if row.holds_totals), None)
    _mark(database, number, [*labelled.signs, *at_end], closing_line)

    totals_at_end = [row.line for row in at_end if row.holds_totals]
    return [_note(lines, file.table.path.name) for lines in (totals, totals_at_end) if lines]


def _mark(database: Database, number: int, signs: list[Signs], closing_line: int | None) -> None:
    """Write the verdicts to the stored rows. Of several reasons for one row, the last stands."""
    if totals := [row.line for row in signs if row.holds_totals]:
        database.run("load/totals.mark_totals", number=number, lines=totals, Status=Status)
    if closing_line is not None:
        database.run("load/totals.set_aside_footer", number=number, closing_line=closing_line)
    for reason in (SUM_WITHOUT_LABEL, LABEL_WITHOUT_SUM):
        if lines := [row.line for row in signs if row.reason_to_set_aside == reason]:
            database.run("load/totals.set_aside", number=number, lines=lines, reason=reason)


def _note(lines: list[int], file_name: str) -> str:
    if len(lines) == 1:
        return f"Line {lines[0]:,} of {file_name} holds totals, and is not counted. {REMEDY}"
    shown = ", ".join(map(str, lines[:MOST_LINES_SHOWN]))
    if len(lines) > MOST_LINES_SHOWN:
        shown += f" and {len(lines) - MOST_LINES_SHOWN:,} more"
    return f"Lines {shown} of {file_name} hold totals of other rows, and are not counted. {REMEDY}"
