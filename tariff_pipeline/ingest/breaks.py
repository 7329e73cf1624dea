"""Look for a month in which the claims change abruptly: in their number, or in how they fall on the policies."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.change_point import Step, find_step
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.formatting import change, percent
from tariff_pipeline.ingest.entries import Entries

FALSE_ALARMS = 0.01  # The share of sound books that fail the check, unless their months move in waves.
SERIES_TESTED = 4
# Smaller steps do not matter, however clear they are.
LEAST_STEP_IN_SHARE = 0.02
LEAST_STEP_IN_FREQUENCY = 0.15
LEAST_STEP_IN_RISK = 0.5  # Of the margin by which policies that claim are riskier than the book.
LEAST_MARGIN = 0.01  # In logs. Below this, the factors do not tell which policies claim.
ROWS_TO_SAMPLE = 100_000
MONTHS_TO_REPORT = (1, 4, 16)  # A mixture of these delays stands for the claims that are not yet known.
# In English whatever the locale, as all messages are.
MONTH_NAMES = "January February March April May June July August September October November December"


class Break(NamedTuple):
    month: pd.Timestamp
    what: str
    size: float  # The share of the claims on one side of it that are in question.


def check_for_break(entries: Entries, policy_rows: int) -> Finding:
    months = _sum_by_month(entries, one_in=policy_rows // ROWS_TO_SAMPLE)
    breaks = [
        *_in_share(months, "without_policy", "without a policy"),
        *_in_share(months, "without_cover", "without the cover"),
    ]
    if "exposure" in months:
        # Exposure that is known only by the year seems to jump each January.
        by_year = entries.plan.has_years and not entries.plan.dated
        months_with_cover = months[months["exposure"] > 0]
        breaks += [*_in_frequency(months_with_cover, by_year), *_in_risk(months_with_cover, by_year)]
    if not breaks:
        return Finding("break_in_time", passed=True, message="No month shows an abrupt change in the claims.")

    def at_stake(found: Break) -> float:
        before = months["claims"][months.index < found.month].sum() / (months["claims"].sum() or 1)
        return float(min(before, 1 - before) * min(found.size, 1))

    breaks.sort(key=at_stake, reverse=True)
    changes: dict[pd.Timestamp, list[str]] = {}
    for found in breaks:
        changes.setdefault(found.month, []).append(found.what)
    accounts = [
        f"in {MONTH_NAMES.split()[day.month - 1]} {day.year}: {', and '.join(what)}" for day, what in changes.items()
    ]
    message = (
        f"The claims change abruptly {'. They also change '.join(accounts)}. Unless the book itself changed then, "
        "have the extract and its keys corrected, or leave the faulty years out with `--year` or `experience_years`."
    )
    return Finding("break_in_time", passed=False, message=message, examples=accounts, share=at_stake(breaks[0]))


def _sum_by_month(entries: Entries, one_in: int) -> pd.DataFrame:
    """A row for each month with cover or, where the policies have no dates, from the first claim to the last."""
    plan = entries.plan
    has_exposure = "exposure" in plan.measures
    if has_exposure:
        entries.run("checks/months.rate_levels")
    months = entries.run("checks/months.claims").df().set_index("month")
    if months.empty or not has_exposure:
        return months
    first, last = months.index[0].date(), (months.index[-1] + pd.offsets.MonthEnd()).date()
    if plan.dated:
        first, last = date(plan.first_year, 1, 1), date(plan.last_year, 12, 31)
    exposure = entries.run("checks/months.exposure", first=first, last=last, one_in=one_in).df().set_index("month")
    return months.join(exposure, how="outer").fillna(0.0)


def _in_share(months: pd.DataFrame, column: str, words: str) -> Iterator[Break]:
    claims = months["claims"] + (months[column] if column == "without_policy" else 0)
    part, claims = months[column][claims > 0], claims[claims > 0]
    if not 0 < part.sum() < claims.sum():
        return
    # On this scale, chance moves a low share and a high one alike.
    angles = (part / claims).clip(0, 1).pow(0.5).apply(np.arcsin)
    if step := _clear_step(angles, 1 / (4 * claims), _trend(claims.index), least=0):
        is_before = claims.index < claims.index[step.position]
        before, after = (part[side].sum() / claims[side].sum() for side in (is_before, ~is_before))
        if abs(after - before) >= LEAST_STEP_IN_SHARE:
            what = f"the share {words} goes from {percent(before)} to {percent(after)}"
            yield Break(claims.index[step.position], what, abs(after - before))


def _in_frequency(months: pd.DataFrame, by_year: bool) -> Iterator[Break]:
    if not months["claims"].sum() > 0:
        return
    expected = months["exposure"] * months["claims"].sum() / months["exposure"].sum()
    months_ago = 12 * (_years(months.index)[-1] - _years(months.index))
    not_yet_known = [np.exp(-months_ago / delay) for delay in MONTHS_TO_REPORT]
    movements = [*_trend_and_seasons(months.index, by_year), *not_yet_known]
    if step := _clear_step(months["claims"] / expected, 1 / expected, movements, LEAST_STEP_IN_FREQUENCY):
        what = f"their number for the same exposure moves by {change(step.size)} of its average"
        yield Break(months.index[step.position], what, abs(step.size))


def _in_risk(months: pd.DataFrame, by_year: bool) -> Iterator[Break]:
    """Claims that are joined to the wrong policies no longer fall more often on the risky ones."""
    months = months[months["claims"] > 0]
    claims = months["claims"]
    if months.empty:
        return
    margins = months["risk"] / claims - months["risk_of_exposure"] / months["exposure"]
    margin = np.average(margins, weights=claims)
    variance = months["risk_squared"].sum() / claims.sum() - (months["risk"].sum() / claims.sum()) ** 2
    if not (margin > LEAST_MARGIN and variance > 1e-9):
        return
    movements = _trend_and_seasons(months.index, by_year)
    if step := _clear_step(margins / margin, variance / margin**2 / claims, movements, LEAST_STEP_IN_RISK):
        what = f"they fall much {'more' if step.size > 0 else 'less'} on the policies whose factors are risky"
        yield Break(months.index[step.position], what, abs(step.size))


def _clear_step(
    values: "pd.Series[float]", variances: "pd.Series[float]", movements: list[Floats], least: float
) -> Step | None:
    step = find_step(values.to_numpy(), variances.to_numpy(), np.column_stack(movements))
    return step if step and step.p_value < FALSE_ALARMS / SERIES_TESTED and abs(step.size) >= least else None


def _trend(months: pd.Index) -> list[Floats]:
    years = _years(months)
    return [np.ones(len(years)), years - years.mean()]


def _trend_and_seasons(months: pd.Index, by_year: bool) -> list[Floats]:
    years = _years(months)
    seasons = [wave(2 * np.pi * waves_a_year * years) for waves_a_year in (1, 2) for wave in (np.sin, np.cos)]
    each_year = [1.0 * (np.floor(years) == year) for year in np.unique(np.floor(years))] if by_year else []
    return [*_trend(months), *seasons, *each_year]


def _years(months: pd.Index) -> Floats:
    days = pd.DatetimeIndex(months)
    return np.asarray(days.year + (days.month - 0.5) / 12)
