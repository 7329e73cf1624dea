"""Find the origin and the age of each figure in a triangle's file, whether it is laid out wide or long."""

import re
from itertools import pairwise
from typing import NamedTuple

from tariff_models.errors import listed
from tariff_pipeline.ingest.small_table import HEADER, Cell, Period, SmallTable
from tariff_pipeline.ingest.totals.rule import ANY_WORD

AGE = re.compile(r"(?P<before>[^\d+<>]*?)(?P<number>\d{1,3})(?:[.,]0{1,2})?(?P<after>[^\d+<>]*)")
MONTH_WORD = re.compile(r"(?i)month|monat|mois|maand|(?<![a-z])(m|mos?|mths?)(?![a-z])")
AGE_NAME = re.compile(r"(?i)dev|(?<![a-z])age|lag|month|delay|maturity")
VALUE_NAME = re.compile(r"(?i)values?(?![a-z])|amount|paid|incurred|count|claims|losses|cumul")
VOLUME = r"premium|exposure|prämie"
LINK = r"ratio|factor|link|\b(?:[lc]df|ata)s?\b|age.to.age|\d ?(?:-|:|/|to) ?(?:\d{1,3}|ult\w*)$"
BESIDE = re.compile(rf"{ANY_WORD}|{VOLUME}|{LINK}|\bult|ibnr|latest|average|\bavg|\bmean|weighted|selected")
SHAPES = "Give origin years down and ages in months across, or three columns: origin, age and value."


class Figure(NamedTuple):
    """A cell of the triangle. Its age is in months from 1 January of the origin."""

    origin: int
    age: int
    cell: Cell


class Layout(NamedTuple):
    """The cells of a triangle. `is_numbered` says that its ages were 1, 2, 3 or 0, 1, 2, and were taken for years."""

    figures: list[Figure]
    is_numbered: bool


def layout_of(table: SmallTable) -> Layout:
    """Tell a wide file from a long one by its header, and read it so."""
    across = [
        position
        for position, name in enumerate(table.names)
        if (AGE.fullmatch(name) or table.is_period(name))
        and not (BESIDE.search(name) and not _is_bare_period(table, name))
        and not name.startswith("Unnamed: ")
    ]
    others = [position for position in range(len(table.names)) if position not in across and table.filled(position)]
    return _wide(table, across, others) if len(across) > 1 else _long(table, sorted(others + across))


def _wide(table: SmallTable, across: list[int], others: list[int]) -> Layout:
    origin = next((position for position in others if table.has_periods(position)), None)
    if origin is None:
        raise table.error(HEADER, f"No column beside {listed(table.names[i] for i in across)} holds years. {SHAPES}")
    for position in others:
        if position != origin and table.has_figures(position) and not BESIDE.search(table.names[position]):
            raise table.error(
                HEADER,
                f"The column {table.names[position] or position + 1!r} has figures, but is neither an age nor a total. "
                "Remove it, or head it with its age.",
            )

    def is_origin(row: list[Cell]) -> bool:
        # A row's label is where its origin would be, or else in another column.
        labels = [row[origin].text] if row[origin].text else [row[i].text for i in others]
        has_cells = any(row[i].text for i in across)
        return table.is_period(row[origin].text) or (has_cells and not any(map(_is_beside, labels)))

    rows = list(filter(is_origin, table.rows))
    origins = _origins(table, [row[origin] for row in rows])
    labels = [Cell(HEADER, table.names[position]) for position in across]
    times, are_valuations, is_numbered = _times(table, labels, name="")
    figures = [
        Figure(year, time - 12 * year if are_valuations else time, row[position])
        for year, row in zip(origins, rows, strict=True)
        for time, position in zip(times, across, strict=True)
    ]
    return Layout(figures, is_numbered)


def _long(table: SmallTable, columns: list[int]) -> Layout:
    names = table.names
    dated = [i for i in columns if table.has_periods(i)]
    ages = [i for i in columns if i not in dated and _has_ages(table, i)]
    # Counts may look like years or like ages. Names then decide.
    if len(dated) + len(ages) > 2:
        dated = [i for i in dated if not VALUE_NAME.search(names[i])]
        ages = [i for i in ages if AGE_NAME.search(names[i])]
    if not (len(dated) == 2 or len(dated) == len(ages) == 1):
        raise table.error(HEADER, f"The origin and the age cannot be told among {listed(names)}. {SHAPES}")
    values = [i for i in columns if i not in dated + ages and table.has_figures(i)]
    values = [i for i in values if not re.search(VOLUME, names[i], re.IGNORECASE)]
    if len(values) != 1:
        found = (
            f"Several columns have figures: {listed(names[i] for i in values)}" if values else "No column has claims"
        )
        raise table.error(HEADER, f"{found}. Keep one, beside the origin and the age.")

    origin, time = (dated + ages)[:2]
    rows = [
        row
        for row in table.rows
        if not any(_is_beside(row[i].text) and not _is_bare_period(table, row[i].text) for i in (origin, time))
        and (row[origin].text or (row[values[0]].text and not any(_is_beside(cell.text) for cell in row)))
    ]
    if len(dated) == 2:  # The valuation is the later of the two.
        ends = [[_last_month(period) for period in table.periods([row[i] for row in rows], "date")] for i in dated]
        if sum(ends[0]) > sum(ends[1]):
            origin, time = time, origin
    origins = _origins(table, [row[origin] for row in rows])
    times, are_valuations, is_numbered = _times(table, [row[time] for row in rows], names[time])
    figures = [
        Figure(year, months - 12 * year if are_valuations else months, row[values[0]])
        for year, months, row in zip(origins, times, rows, strict=True)
    ]
    return Layout(figures, is_numbered)


def _is_beside(text: str) -> bool:
    """Whether a label is that of a total, a link ratio or the like. `2020/21` and `All prior` are origins."""
    return bool(BESIDE.search(text)) and not re.search(r"(?i)^[\d\W]+$|prior|earlier|before", text)


def _is_bare_period(table: SmallTable, text: str) -> bool:
    """Whether it is a time and no more: `2024-12` is no link, but `Total 2024` is a total."""
    return table.is_period(text) and not re.search("[A-Za-z]{3}", text)


def _has_ages(table: SmallTable, position: int) -> bool:
    """Whether a column has small whole numbers that repeat, as each origin goes through the same ages."""
    texts = table.filled(position)
    ages = [text for text in texts if AGE.fullmatch(text)]
    return 2 * len(ages) > len(texts) and 1 < len(set(ages)) < len(ages)


def _origins(table: SmallTable, cells: list[Cell]) -> list[int]:
    if not cells:
        raise table.error(None, f"Every row is labelled as a total or a ratio. {SHAPES}")
    periods = table.periods(cells, "origin year")
    first_day = periods[0].start.strftime("%m-%d")
    for cell, (start, months) in zip(cells, periods, strict=True):
        if months not in (0, 12) or start.strftime("%m-%d") != first_day or first_day not in ("01-01", "12-31"):
            raise table.error(cell.line, f"The origin {cell.text!r} is no calendar year. Sum the triangle to years.")
    return [period.start.year for period in periods]


def _times(table: SmallTable, labels: list[Cell], name: str) -> tuple[list[int], bool, bool]:
    """Read labels as months; and say whether they are valuations, counted from the year 0, and whether numbered."""
    if 2 * sum(bool(AGE.fullmatch(label.text)) and not table.is_period(label.text) for label in labels) < len(labels):
        return _valuations(table, labels), True, False
    matches = []
    for label in labels:
        match = AGE.fullmatch(label.text)
        if not match or match["before"] == "-":
            raise table.error(label.line, f"{label.text!r} is no age. Give it in months, from 1 to 999.")
        matches.append(match)
    numbers = [int(match["number"]) for match in matches]
    ages = sorted(set(numbers))
    steps = {later - earlier for earlier, later in pairwise(ages)}
    in_months = any(MONTH_WORD.search(text) for text in (name, labels[0].text))
    if steps == {1} and ages[0] in (0, 1) and not in_months:
        return [12 * (number - ages[0] + 1) for number in numbers], False, True
    if ages[0] == 0 or steps not in ({3}, {6}, {12}, {1} if in_months else None):
        raise table.error(
            labels[0].line,
            f"The ages are {listed(ages, 20)}. Give them in months from 1 January of the origin, evenly spaced and "
            "with none left out, such as 12, 24, 36.",
        )
    return numbers, False, False


def _valuations(table: SmallTable, labels: list[Cell]) -> list[int]:
    periods = table.periods(labels, "year or date of valuation")
    for label, period in zip(labels, periods, strict=True):
        if not period.months and 1 < period.start.day < 28:
            raise table.error(
                label.line, f"The valuation {label.text!r} is not at the end of a month. Give one that is."
            )
    months = [_last_month(period) for period in periods]
    gaps = {later: later - earlier for earlier, later in pairwise(sorted(set(months)))}
    step = min([*gaps.values(), 12])
    # A valuation may be missing, but one in mid-year among year ends would make ages that no other origin has.
    is_rare = step < 12 and 2 * list(gaps.values()).count(step) <= len(gaps)
    for month, gap in gaps.items():
        if 12 % step or gap % step or (is_rare and gap == step):
            label = labels[months.index(month)]
            raise table.error(
                label.line,
                f"The valuation {label.text!r} is {gap} months after the one before. Value every year on the same day.",
            )
    return months


def _last_month(period: Period) -> int:
    """Count the months from the year 0 to a period's end. The first day of a month is the end of the one before."""
    start, months = period
    return 12 * start.year + start.month - 1 + (months or start.day > 1)
