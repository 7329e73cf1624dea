"""The years for which the extracts have both the cover and its claims."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_pipeline.draft import names
from tariff_pipeline.draft.claim_rows import has_positions
from tariff_pipeline.draft.cover_dates import LONGEST_LULL
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn

CHANCE_GAPS = 5  # A gap of so many times the usual one is no chance.
DAYS_TO_REPORT = 14


class Experience(NamedTuple):
    """The span of the experience. It `is_cut` if earlier cover lacks its claims."""

    first_year: int
    last_day: date
    is_cut: bool = False

    @property
    def years(self) -> int:
        return max(self.last_day.year - self.first_year + 1, 1)


def settle_ledger_valuation(policies: Section, claims: Section) -> bool:
    """Value the claims at their last booking or report, and say whether they have such dates."""
    known = claims.column_for("booked", "reported")
    loss = claims.column_for("date", "year")
    if not (known and loss):
        return False
    valuation, _ = _end_of(known)
    reason = f"the claims were last {claims.roles[known]} here"
    last_loss, usual_gap = _end_of(loss)
    # An earlier date would cost positions their latest snapshot, so they are given longer.
    lull = LONGEST_LULL if has_positions(claims) else DAYS_TO_REPORT
    if (valuation - last_loss).days > lull + CHANCE_GAPS * usual_gap and not loss.is_called(names.UNDERWRITING):
        valuation, reason = last_loss, f"the losses end here, though claims were {claims.roles[known]} later"
    policies.settings["valuation_date"] = Setting(valuation.isoformat(), reason)
    return True


def find_experience(policies: Section, claims: Section | None, exposure: Floats) -> Experience | None:
    """Find the years that have cover, from the first that has its claims. None if the policies have no years."""
    cover = _cover_by_day(policies, exposure)
    if cover is None or cover.empty:
        return None
    first_year, last_day = cover.index[0].year, cover.index[-1].date()
    loss = claims and claims.column_for("date", "year")
    if not loss:
        return Experience(first_year, last_day)

    cover_by_year = cover.groupby(pd.DatetimeIndex(cover.index).year).sum()
    number = claims.column_for("id") if claims else None
    claim_of_row = pd.Series(number.codes if number else np.arange(len(loss.codes)))
    counts = claim_of_row.groupby(loss.years).nunique().reindex(cover_by_year.index, fill_value=0)
    frequency = counts.sum() / cover.sum()
    expected = frequency * cover_by_year
    # A year lacks claims if it has none, or clearly under half of its share, or if they begin well into its cover.
    lacks_claims = (counts == 0) | (counts < np.minimum(expected / 2, expected - 3 * np.sqrt(expected)))
    if loss.dates is not None and policies.column_for("start"):
        first_loss = loss.days.min()
        missed = cover[(cover.index < first_loss) & (cover.index >= pd.Timestamp(first_loss.year, 1, 1))]
        if frequency * missed.sum() > 2 * CHANCE_GAPS and len(missed) > DAYS_TO_REPORT:
            lacks_claims |= lacks_claims.index == first_loss.year
    first_whole_year = int(lacks_claims.index[int(lacks_claims.argmin())])
    return Experience(first_whole_year, last_day, is_cut=first_whole_year > first_year)


def _cover_by_day(policies: Section, exposure: Floats) -> "pd.Series[float] | None":
    """Count the policies in force on each earned day. Rows with only a year have their exposure on its last day."""
    start, end = policies.column_for("start"), policies.column_for("end")
    if policies.years is not None:
        by_year = pd.Series(exposure).groupby(policies.years.where(policies.years.between(1900, 2199))).sum()
        cover = by_year.set_axis(pd.DatetimeIndex([date(int(year), 12, 31) for year in by_year.index]))
        if valuation := policies.settings.get("valuation_date"):
            valued = pd.Timestamp(valuation.value)
            cover = cover[: str(valued.year)].rename(lambda day: min(day, valued))
        return cover
    if not (start and end and end.last_day):
        return None
    valuation = policies.settings.get("valuation_date")
    # A day short, since an end on 1 January is mostly not covered.
    last_day = valuation.value if valuation else end.last_day - timedelta(days=end.last_day.timetuple().tm_yday == 1)
    begun, ended = (column.days.dropna().sort_values() for column in (start, end))
    days = pd.date_range(begun.iloc[len(begun) // 1000], last_day)  # Not from a mistyped start.
    cover = pd.Series(begun.searchsorted(days, "right") - ended.searchsorted(days), days, dtype=float)
    return cover[cover > 0]


def _end_of(column: SampleColumn) -> tuple[date, float]:
    """Return the last date, or its month's end if that is within chance, and the usual days between recent dates."""
    if column.dates is None:
        return min(date(int(column.years.max()), 12, 31), date.today()), 0.0
    days = pd.DatetimeIndex(column.days.dropna().unique()).sort_values()
    last = min(pd.Timestamp(column.last_day or days[-1]), pd.Timestamp(date.today()))
    recent = days[(days <= last) & (days > last - pd.Timedelta(days=365))]
    usual_gap = 365 / max(len(recent), 1)
    # `last_day` passes over the latest rows as strays. They are none if they follow closely.
    for day in days[(days > last) & (days <= pd.Timestamp(date.today()))]:
        if (day - last).days <= DAYS_TO_REPORT + CHANCE_GAPS * usual_gap:
            last = day
    if usual_gap < 32 and last.days_in_month - last.day < CHANCE_GAPS * usual_gap:
        last += pd.offsets.MonthEnd(0)
    return min(last.date(), date.today()), usual_gap
