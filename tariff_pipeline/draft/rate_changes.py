"""How the premium for the same risk has changed over the years. An extract has no record of it, but shows it."""

from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models import auto_bands
from tariff_models.arrays import Codes, Floats
from tariff_pipeline.draft.cover_dates import DAYS_IN_MONTH, usual_term
from tariff_pipeline.draft.factors import ProposedFactor
from tariff_pipeline.draft.ledger import overlapping_rows
from tariff_pipeline.draft.level_steps import SMALLEST_STEP, Series, find_steps
from tariff_pipeline.draft.outline import Section, Setting

FEWEST_ROWS, MOST_ROWS = 200, 300_000
SWEEPS = 20
LEAST_NOISE = 0.01  # So that an exact manual does not make a step of every rounding.
CHECK = "check it against your own record of rate changes"


class Levels(NamedTuple):
    """The log premium of some `rows`, less the effects of their factors, and its variance within a period."""

    rows: Codes
    values: Floats
    variance: float


def find_on_level(
    policies: Section, factors: list[ProposedFactor], premium: Floats, exposure: Floats
) -> Setting | None:
    """Propose `on_level`, unless the premium for the same risk is flat within its noise."""
    start, end, cancelled = (policies.column_for(key) for key in ("start", "end", "cancelled"))
    if start and end:
        if cancelled:  # Their premium may be that of the whole term, or of a part.
            premium = np.where(cancelled.days.isna(), premium, 0)
        if "transactions" in policies.settings:  # A change within a term shows no rate.
            premium = np.where(overlapping_rows(policies), 0, premium)
        is_usual = ((end.days - start.days).dt.days / DAYS_IN_MONTH - usual_term(policies)).abs() < 0.15
        if is_usual.mean() > 0.5:  # A part of a term may be charged on another scale.
            premium = np.where(is_usual, premium, 0)
        return _changes_by_date(factors, premium, start.days, end.days)
    return None if policies.years is None else _factors_by_year(factors, premium, exposure, policies.years)


def _factors_by_year(
    factors: list[ProposedFactor], premium: Floats, exposure: Floats, years: "pd.Series[float]"
) -> Setting | None:
    levels = _levels(factors, premium, exposure, years.to_numpy())
    if levels is None:
        return None
    by_year = pd.Series(levels.values).groupby(years.to_numpy()[levels.rows]).agg(["mean", "size"])
    by_year = by_year[by_year["size"] > 0.001 * len(levels.rows)]  # Not a mistyped year.
    rises = by_year["mean"].iloc[-1] - by_year["mean"]
    errors = np.sqrt(levels.variance * (1 / by_year["size"] + 1 / by_year["size"].iloc[-1]))
    if not (rises.abs() > np.maximum(3.5 * errors, SMALLEST_STEP)).any():
        return None
    yearly = {int(year): round(float(np.exp(rise)), 3) for year, rise in zip(rises.index, rises, strict=True)}
    return Setting(yearly, f"the premium for the same risk in the latest year, over that in each; {CHECK}")


def _changes_by_date(
    factors: list[ProposedFactor], premium: Floats, start: "pd.Series[pd.Timestamp]", end: "pd.Series[pd.Timestamp]"
) -> Setting | None:
    days = (end - start).dt.days.to_numpy(float) + 1
    periods = np.asarray(start.dt.year * 12 + start.dt.month, float)
    levels = _levels(factors, premium, np.where(days > 27, days, 0), periods)
    if levels is None:
        return None
    # Half a year has 181 to 184 days. An insurer may charge for each of them, or the same for all.
    days = days[levels.rows]
    whole_months = np.round(days / DAYS_IN_MONTH) * DAYS_IN_MONTH
    by_month = levels.values + np.where(np.abs(days - whole_months) < 3, np.log(days / whole_months), 0)
    by_start = pd.DataFrame({"day": levels.values, "month": by_month}).groupby(start.to_numpy()[levels.rows])
    means, rows = by_start.mean(), np.asarray(by_start.size(), float)
    dates = pd.DatetimeIndex(means.index)
    times = np.asarray((dates - dates[-1]).days, float) / 365.25
    is_first_of_month = np.diff(dates.year * 12 + dates.month, prepend=0) > 0
    fits = [
        find_steps(Series(times, means[unit].to_numpy(), rows, is_first_of_month, levels.variance), with_drift=drifts)
        for unit in means
        for drifts in (False, True)
    ]
    steps = min(fits, key=lambda fit: fit.score)

    rises: dict[date, float] = {}
    for place, size in steps.sizes.items():
        rises[(dates[place].replace(day=1) if is_first_of_month[place] else dates[place]).date()] = size
    reason = "the premium for the same risk steps at these dates"
    if abs(steps.drift * times[0]) > SMALLEST_STEP:
        # A step in the middle of each year, counted back from the last start, is right on average and at the end.
        latest = (dates[-1] + pd.Timedelta(days=15)).replace(day=1)
        for months in range(6, round(-12 * times[0]), 12):
            day = (latest - pd.DateOffset(months=months)).date()
            rises[day] = rises.get(day, 0) + steps.drift
        reason = f"the premium for the same risk drifts by {np.expm1(steps.drift):+.1%} a year, written as yearly steps"
    changes = {day.isoformat(): round(float(np.expm1(rise)), 4) for day, rise in sorted(rises.items())}
    return Setting({"changes": changes}, f"{reason}; {CHECK}") if changes else None


def _levels(factors: list[ProposedFactor], premium: Floats, cover: Floats, periods: Floats) -> Levels | None:
    """Fit log premium for a unit of cover on the periods and the factors, one after the other until they settle."""
    rows = np.flatnonzero((premium > 0) & (cover > 0) & np.isfinite(periods))
    if len(rows) < FEWEST_ROWS:
        return None
    if len(rows) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    period = pd.factorize(periods[rows])[0]
    # A year of birth or of build would take the passing of time for a difference between risks.
    codes = [_codes(factor, rows) for factor in factors if not factor.column.may_be_years]
    codes = [period, *(levels for levels in codes if levels.max() < len(rows) / 10)]
    residuals, period_effects = np.log(premium[rows] / cover[rows]), np.zeros(len(rows))
    for levels in codes * SWEEPS:
        effects = (np.bincount(levels, residuals) / np.bincount(levels))[levels]
        residuals -= effects
        if levels is period:
            period_effects += effects
    is_usual = np.abs(residuals) < max(5 * residuals.std(), 0.3)
    freedom = max(is_usual.sum() - sum(levels.max() for levels in codes) - 1, 1)
    variance = max((residuals[is_usual] ** 2).sum() / freedom, LEAST_NOISE**2)
    return Levels(rows[is_usual], (period_effects + residuals)[is_usual], variance)


def _codes(factor: ProposedFactor, rows: Codes) -> Codes:
    if not factor.is_banded:
        return pd.factorize(factor.column.codes[rows])[0]
    numbers = factor.column.filled[rows]
    return pd.factorize(np.digitize(numbers, auto_bands(numbers)))[0]
