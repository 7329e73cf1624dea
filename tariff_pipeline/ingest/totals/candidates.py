"""Search a file for the rows that are labelled like totals, and fetch the sums that they may hold."""

import numpy as np

from tariff_pipeline.database import Database
from tariff_pipeline.ingest.totals.rule import ANY_WORD, UNMISTAKABLE_WORDS, Signs
from tariff_pipeline.ingest.totals.sums import ORDINARY, WORD_IN_TEXT, Candidate, LabelledRows, adds_up, match_sums
from tariff_pipeline.reading.values.fields import StagedFile

FEW_ROWS = 20_000  # A file of up to so many rows is always searched in full.
OUTSIZED = 20  # Times the average row.
MOST_SHAPES = 12  # Each takes a pass over the file.


def signs_of_labelled_rows(database: Database, file: StagedFile, number: int, rows: int) -> LabelledRows:
    """Read the signs of the rows that are labelled like totals, anywhere in the file.

    A large file is searched in full only if two quick searches give cause: totals of small groups show in its first
    rows, and those of large groups by their size.
    """
    numbers = [key for key, column in file.columns.items() if column.role == "number"]
    if not numbers:
        return LabelledRows()
    if rows <= FEW_ROWS or _search(database, file, up_to_line=FEW_ROWS // 4).totals:
        return _search(database, file)

    size = database.row("load/totals.size_of_figures", key=numbers[0], number=number)
    threshold = OUTSIZED * (size["mean"] or 0)
    if not (size["largest"] or 0) > threshold:
        return LabelledRows()
    outsized = _search(database, file, larger_than=threshold)
    # A lone total of all the rows above has no smaller ones among them, or it would not add up.
    is_lone_total = outsized.totals == [size["last_line"]] and outsized.grand_total == size["last_line"]
    return outsized if is_lone_total or not outsized.totals else _search(database, file)


def _search(database: Database, file: StagedFile, up_to_line: int = 0, larger_than: float = 0) -> LabelledRows:
    """Search the whole file, or only its first lines, or only the rows whose first figure is large."""
    if not larger_than and not _has_labelled_row(database, file, up_to_line):
        return LabelledRows()
    number_columns = [column for column in file.columns.values() if column.role == "number"]
    labels = [f"label{i}" for i in range(len(file.labels) + 1)]  # The last is the margin.
    figures = [f"figure{i}" for i in range(len(number_columns))]
    shapes = database.run(
        "load/totals.find_candidates",
        file=file,
        number_columns=number_columns,
        labels=labels,
        word=ANY_WORD,
        words_alone=rf"[^\pL\pN]*(?:(?:{ANY_WORD})[^\pL\pN]*)+",
        up_to_line=up_to_line,
        larger_than=larger_than,
    ).fetchall()
    if not shapes:
        return LabelledRows()

    candidates = _fetch_candidates(database, labels, figures)
    group_sizes, near_misses = {}, set()
    for (shape,) in shapes[:MOST_SHAPES]:
        for line, sums in _fetch_group_sums(database, shape, labels, figures):
            candidate, group, group_size = candidates[line], np.array([sums]), int(sums[0])
            # A total may have been rounded, or missed by a later correction.
            is_near = adds_up(candidate.values, group, tolerance=0.1 if WORD_IN_TEXT in shape else 0.02)[0]
            if adds_up(candidate.values, group)[0]:
                group_sizes[line] = group_size
            elif is_near and candidate.has_word and candidate.figures > 1 and group_size > 1:
                near_misses.add(line)

    matched = match_sums(list(candidates.values()), group_sizes)
    near_misses -= {row.line for row in matched.signs}
    matched.signs += [Signs(line, labelled=True) for line in sorted(near_misses)]
    return matched


def _has_labelled_row(database: Database, file: StagedFile, up_to_line: int) -> bool:
    first = database.row(
        "load/totals.first_labelled_line",
        file=file,
        word=ANY_WORD,
        word_or_blank=rf"{ANY_WORD}|^[\s\pZ]*$",
        up_to_line=up_to_line,
    )
    return bool(first)


def _fetch_candidates(database: Database, labels: list[str], figures: list[str]) -> dict[int, Candidate]:
    """Return the candidates by line, in the order of the file."""
    unmistakable = rf"(?i)\b(?:{UNMISTAKABLE_WORDS})\b"
    rows = database.run("load/totals.running_sums", labels=labels, figures=figures, unmistakable=unmistakable)
    candidates = {}
    for line, shape, is_unmistakable, *lists in rows.fetchall():
        values, down_to_here, whole_file = np.array(lists, dtype=float)
        candidates[line] = Candidate(
            line,
            shape,
            is_unmistakable,
            values,
            above=down_to_here - np.nan_to_num(values),
            below=whole_file - down_to_here,
        )
    return candidates


def _fetch_group_sums(
    database: Database, shape: str, labels: list[str], figures: list[str]
) -> list[tuple[int, list[float]]]:
    """Return each line of one shape, with the count and sums of the rows that have the levels which it names."""
    letters = zip(labels[:-1], shape[:-1], strict=True)
    group_labels = {label: letter for label, letter in letters if letter in (ORDINARY, WORD_IN_TEXT)}
    return database.run(
        "load/totals.group_sums", shape=shape, group_labels=group_labels, figures=figures, word=ANY_WORD
    ).fetchall()
