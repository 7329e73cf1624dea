"""The parallelogram: bring a calendar year's earned premium to the present rates, without the policies' dates."""

import math
from collections.abc import Iterable, Mapping
from datetime import date, timedelta

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.dates import as_time
from tariff_models.errors import ModelError


def parallelogram(
    changes: Mapping[date, float],
    years: Iterable[int],
    term_months: float = 12,
    until: date | None = None,
    start_month: int = 1,
) -> dict[int, float]:
    """Return the factor that brings each year's earned premium to the level after the last change.

    Policies are written evenly, and a change, such as 0.05 for +5%, holds for those that start on its day or later.
    `until` is the last day that is earned, where a year has not ended. A fiscal year begins in `start_month`.
    """
    if not 0 < term_months < math.inf:
        raise ModelError(f"The term of a policy must be a positive number of months, and is {term_months}.")
    for day, change in changes.items():
        if not -1 < change < math.inf:
            raise ModelError(f"The rate change on {day} is {change}. Give a share above -1, such as -0.05 for -5%.")
    days = sorted(changes)
    levels = np.cumprod([1.0, *(1 + changes[day] for day in days)])
    starts = np.array([as_time(day) for day in days])
    term = term_months / 12

    def earned_by(time: float) -> Floats:
        """What the policies written since each change have earned. Their share of those in force grows evenly."""
        elapsed = (time - starts).clip(0)
        return np.asarray(np.where(elapsed < term, elapsed**2 / (2 * term), elapsed - term / 2))

    factors = {}
    for year in years:
        start = as_time(date(year, start_month, 1))
        end = start + 1 if until is None else min(start + 1, as_time(until + timedelta(days=1)))
        if end <= start:
            raise ModelError(f"Nothing of {year} was earned by {until}. Leave the year out, or give a later date.")
        shares = (earned_by(end) - earned_by(start)) / (end - start)
        factors[year] = float(levels[-1] / (1 + np.diff(levels) @ shares))
    return factors
