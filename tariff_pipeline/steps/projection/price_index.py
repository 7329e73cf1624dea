"""The trend of the average claim from a file of prices."""

import math

import numpy as np

from tariff_models.dates import as_day
from tariff_pipeline.database import connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import change
from tariff_pipeline.ingest.adjustments import ByYear
from tariff_pipeline.ingest.price_index_file import read_price_index
from tariff_pipeline.reading.sources import side_file_path
from tariff_pipeline.steps.context import Context

RECENT_YEARS = 3  # Beyond its end, the index goes on as it did in these.
SLACK = 0.55  # In years. An index by year is at the middle of each, and may begin a little after the exposure does.


def price_growth(context: Context, times: ByYear, cost_time: float, years: ByYear) -> ByYear:
    """The log of the rise in prices from each of the `years`, which lie at their `times`, to `cost_time`."""
    review, settings = context.review, context.review.adjustments.trend
    assert settings.index
    place = review.place("adjustments", "trend", "index")
    with connect(context.workspace) as database:
        path = side_file_path(review, settings.index, context.graph.year)
        index = read_price_index(database, path, settings.index, place)
    known, logs = index.index.to_numpy(float), np.log(index.to_numpy(float))
    first, last = times[min(years)], times[max(years)]
    if known[0] > first + SLACK or known[-1] < last - 2 * SLACK:
        raise InputError(
            f"{place}: The index runs from {as_day(known[0])} to {as_day(known[-1])}, and the experience from "
            f"{min(years)} to {max(years)}. Add the prices that are missing."
        )

    recent = max(known[-1] - RECENT_YEARS, known[0])
    slope = (logs[-1] - np.interp(recent, known, logs)) / (known[-1] - recent)
    if isinstance(settings.severity, float):
        slope = math.log1p(settings.severity)
    elif cost_time > known[-1]:
        context.record.notes.append(
            f"After {as_day(known[-1])} the index is taken to go on at {change(math.expm1(slope))} a year, as it did "
            "before. `adjustments.trend.severity` gives another rate."
        )

    def log_price(time: float) -> float:
        return float(np.interp(time, known, logs) + slope * max(time - known[-1], 0))

    return {year: log_price(cost_time) - log_price(times[year]) for year in years}
