"""The signs of a file's last rows. There a total is likely, so it can be known without a label or without its sums."""

import math
from dataclasses import dataclass

from tariff_pipeline.database import Database
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.totals.rule import TOLERANCE, TOTAL, Signs
from tariff_pipeline.reading.values.fields import StagedFile

# How many rows an unlabelled row must sum before that is no longer chance.
FEWEST_ROWS_FOR_ONE_FIGURE = 20
FEWEST_ROWS_FOR_SEVERAL_FIGURES = 4


@dataclass(frozen=True)
class LastRow:
    line: int
    labels: list[str]  # Its levels, keys and dates, as written.
    all_fields: list[str]  # Also those that the review does not read. They are known only for the very last row.
    is_sum: list[bool]  # For each figure that is not zero, whether it is the sum of the rows above.
    rows_above: int
    is_last: bool


def signs_of_last_rows(
    database: Database, file: StagedFile, number: int, rows: int, first_line: int, known_totals: list[int]
) -> list[Signs]:
    """Read the signs of the rows from `first_line` on, down to the first that holds totals."""
    tail = database.run(
        "load/totals.last_rows",
        file=file,
        number=number,
        numbers=[key for key, column in file.columns.items() if column.role == "number"],
        first_line=first_line,
        known_totals=known_totals,
        Status=Status,
    ).fetchall()
    rows_before_tail = rows - len(known_totals) - len(tail)
    signs = []
    for position, (line, labels, figures, sums_above) in enumerate(tail):
        is_last = position == len(tail) - 1
        is_sum = [
            math.isclose(figure, total or 0, rel_tol=TOLERANCE)
            for figure, total in zip(figures, sums_above, strict=True)
            if figure
        ]
        all_fields = file.table.last_row if is_last else []
        signs.append(_signs(LastRow(line, labels, all_fields, is_sum, rows_before_tail + position, is_last)))
        if signs[-1].holds_totals:
            break
    return signs


def _signs(row: LastRow) -> Signs:
    if not row.rows_above:
        return Signs(row.line)
    has_word = any(TOTAL.search(text) for text in (*row.labels, *row.all_fields))
    has_no_level = all(not label or TOTAL.search(label) for label in row.labels)

    if not (row.is_sum and all(row.is_sum)):
        # In a table of one factor, `Total` may be a level, such as a kind of cover.
        may_be_level = len(row.labels) == 1 and bool(row.labels[0])
        ends_file = row.is_last and has_word and has_no_level and not may_be_level
        return Signs(row.line, labelled=ends_file, ends_file=ends_file)

    several_figures = len(row.is_sum) > 1
    # Under a single row, equal figures are as likely a second policy. The label must then be beyond doubt.
    is_telling_sum = row.rows_above > 1 and (row.is_last or several_figures)
    if (has_word and has_no_level) or (is_telling_sum and (has_word or has_no_level)):
        return Signs(row.line, labelled=True, adds_up=True)
    fewest_rows = FEWEST_ROWS_FOR_SEVERAL_FIGURES if several_figures else FEWEST_ROWS_FOR_ONE_FIGURE
    return Signs(row.line, adds_up=row.rows_above >= fewest_rows)
