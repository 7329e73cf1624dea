"""An index of prices from a file of two columns: the time, and the index."""

import calendar
import re
from pathlib import Path

import numpy as np
import pandas as pd

from tariff_models.errors import listed
from tariff_pipeline.database import Database
from tariff_pipeline.ingest.small_table import HEADER, Period, SmallTable
from tariff_pipeline.review.data import FileOptions

RATE_NAME = re.compile(r"(?i)%|percent|pct|change|growth|yoy|(?<![a-z])rate(?!.*index)|(previous|prior) year")
REMEDY = "Give the level of prices, such as 100, 103.1, 108.4."
LARGEST_STEP = 1.3  # Prices do not fall by this ratio from one figure to the next. Rates of inflation do.


def read_price_index(database: Database, path: Path, options: FileOptions, place: str) -> "pd.Series[float]":
    """Return a positive index by rising time in years. A period stands for its middle: 2024.5 for 2024.

    `place` begins each refusal.
    """
    table = SmallTable(database, path, options, place)
    time, value = _columns(table)
    rows = [row for row in table.rows if row[value].text not in ("", "-")]  # The latest may not be published yet.
    cells = [row[value] for row in rows]
    if len(rows) < 2:
        raise table.error(None, "One figure shows no change of prices. Give at least two.")
    if RATE_NAME.search(table.names[value]):
        raise table.error(HEADER, f"{table.names[value]!r} names a rate of change, and no index. {REMEDY}")
    for cell in cells:
        if "%" in cell.text:
            raise table.error(cell.line, f"{cell.text!r} is a percentage, and no index. {REMEDY}")
    values = table.numbers(cells, any_scale=True)
    periods = table.periods([row[time] for row in rows], "year, quarter (2024Q1), month (2024-03) or date")
    for i, (row, period) in enumerate(zip(rows, periods, strict=True)):
        line, text = row[time]
        if period.months != periods[0].months:
            raise table.error(line, f"{text!r} is another kind of period than {rows[0][time].text!r}. Keep one kind.")
        if period in periods[:i]:
            raise table.error(line, f"{text!r} is also on line {rows[periods.index(period)][time].line}. Keep one.")
        if values[i] <= 0:
            raise table.error(line, f"{row[value].text!r} is not positive, so it is no index. {REMEDY}")

    index = pd.Series(values, pd.Index([_middle(period) for period in periods], name="time"), name="index").sort_index()
    if _looks_like_rates(index):
        shown = ", ".join(f"{number:g}" for number in index.iloc[:5])
        raise table.error(cells[0].line, f"The figures {shown} look like yearly changes, and no index. {REMEDY}")
    return index


def _columns(table: SmallTable) -> tuple[int, int]:
    """Return the positions of the time and of the index."""
    if any(table.is_period(name) and name[0].isdigit() and "=" not in name for name in table.names):
        raise table.error(HEADER, f"{listed(table.names)} are no names. Give two columns, headed such as date, index.")
    positions = range(len(table.names))
    dated = [i for i in positions if table.has_periods(i)]
    if len(dated) > 1:  # An index may stand near 2,000.
        dated = [i for i in dated if not re.search("(?i)index|value", table.names[i])]
    figures = [i for i in positions if table.has_figures(i) or any("%" in text for text in table.filled(i))]
    values = [i for i in figures if i not in dated]
    if len(dated) != 1 or len(values) != 1:
        raise table.error(
            HEADER,
            f"The time and the index cannot be told among {listed(table.names)}. Give two columns: "
            "a year, quarter (2024Q1), month (2024-03) or date, and the index.",
        )
    return dated[0], values[0]


def _middle(period: Period) -> float:
    start, months = period
    if months:
        return start.year + (start.month - 1 + months / 2) / 12
    return start.year + (start.timetuple().tm_yday - 1) / (365 + calendar.isleap(start.year))


def _looks_like_rates(index: "pd.Series[float]") -> bool:
    """Whether the figures are shares (0.03), percentages (3.1), or factors on the year before (1.03 or 103)."""
    values = index.to_numpy()
    steps = values[1:] / values[:-1]
    if steps.min() < 1 / LARGEST_STEP:
        return True
    # An index of small figures is one with a base of 1.
    if values.max() < 30 and (values.max() < 0.5 or values.min() > 1.5 or steps.max() > LARGEST_STEP):
        return True
    # Factors hover a little above their base, and fall whenever inflation slows.
    hovers = any(base < values.min() and values.max() < 1.2 * base for base in (1, 100))
    is_yearly = np.diff(index.index).min() > 0.9
    return bool(hovers and is_yearly and 4 * (steps < 0.997).sum() >= len(steps))
