"""Which column gives the year of a policy's row, and whether later rows restate a year."""

from datetime import date

import numpy as np
import pandas as pd

from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn, count_combinations

MOST_YEARS = 40


def settle_year(policies: Section, *, holds_claims: bool) -> None:
    """Settle the column of years, unless there are dates of cover."""
    if policies.column_for("start"):
        return
    columns = [
        column
        for column in policies.unused
        if not column.is_called(names.NOT_EXPERIENCE, names.DEVELOPMENT, names.VALUED) and _fits(column, policies)
    ]
    if not columns:
        return
    named = [column for column in columns if column.is_called(names.PERIOD)]
    # A calendar says more than a counter of periods, and a quarter says its year again.
    rivals = [column for column in named if column.holds_periods] or named or columns
    rivals.sort(key=lambda column: -column.distinct)
    rivals += [column for column in columns if column not in rivals and column.holds_periods]
    rivals = [rivals[0], *(column for column in rivals[1:] if not column.years.equals(rivals[0].years))]
    is_settled = rivals[0] in named and len(rivals) == 1
    year = policies.choose_column("year", "Which column is the year of cover?", rivals, is_settled)
    if not year:
        return
    policies.years = year.years
    if year.is_called(names.UNDERWRITING) and holds_claims:
        policies.settings["year_basis"] = Setting("underwriting", "its name")
    if year.dates is None and not year.holds_periods:
        last_year = date.today().year - 1
        shift = last_year - int(year.filled.max())
        policies.use_derived(
            "year", year, f"{quoted(year.name)} + {shift}", f"it counts periods, and its last is called {last_year}"
        )
        policies.years = year.as_key.astype(float) + shift


def _fits(column: SampleColumn, policies: Section) -> bool:
    """Whether the values may be periods of cover. The book is of a like size in each, which is not so of an age."""
    is_named = column.is_called(names.PERIOD)
    if column.dates is not None:
        return is_named and column.days.notna().mean() > 0.98
    if column.distinct > 12 * MOST_YEARS:
        return False
    rows_by_value = np.bincount(column.codes)
    is_even = rows_by_value.min() > 0.5 * rows_by_value.max()
    if column.holds_periods:
        span = column.years.max() - column.years.min()
        return span < MOST_YEARS if is_named else column.distinct > 1 and (span < 10 or is_even)
    if not (is_even and column.is_whole and column.filled.min() in (0, 1) and not column.is_blank.all()):
        return False
    key, nearly_all_rows = policies.columns_for("key"), 0.95 * policies.sample.rows
    once_per_policy = bool(key) and count_combinations(key) < nearly_all_rows < count_combinations([*key, column])
    is_counter = 1 < column.distinct == np.ptp(column.filled) + 1 and not column.words and "" not in column.values
    is_part_of_year = column.is_called("quart|semest|half|month")
    return is_counter and not is_part_of_year and (is_named or (once_per_policy and column.distinct > 2))


def settle_valuations(policies: Section) -> None:
    """Ask about rows that show the same cover at several valuations, as those of a cumulative triangle do."""
    cover = policies.columns_for("key", "year", "start")
    for column in policies.unused:
        if not (1 < column.distinct <= 12 * MOST_YEARS and (latest := _latest_valuation(column, policies))):
            continue
        is_repeated = not policies.column_for("key") or count_combinations(cover) < 0.8 * count_combinations(
            [*cover, column]
        )
        if not is_repeated:
            continue
        question = f"Do the rows of each {column.name!r} restate the earlier ones, as in a cumulative triangle?"
        restates, reason = policies.choose(question, {"yes, so only the latest count": True, "no, they add up": False})
        if restates:
            key, value = latest
            policies.settings[key] = Setting(value, reason)
        policies.left_out[column] = "it says when the claims were valued"
        policies.left_out |= {
            other: policies.left_out[column] for other in policies.unused if _latest_valuation(other, policies)
        }
        return


def _latest_valuation(column: SampleColumn, policies: Section) -> tuple[str, object] | None:
    """Return the key and the value that keep only the latest valuation, if a column may hold valuations."""
    year, is_named = policies.column_for("year"), column.is_called(names.DEVELOPMENT, names.VALUED)
    if column.dates is not None or column.holds_periods:
        # In a triangle, every year is valued from its own end up to the same day.
        if is_named or (year and _is_triangle(column.years, year) and (column.years >= year.years).all()):
            latest = column.values[np.unique(column.codes[column.times == column.times.max()])]
            return "filter", {column.name: [latest.max()] if column.dates is None else list(latest)}
    elif column.is_whole and column.within(0, 12 * MOST_YEARS):
        for per_year in (1, 4, 12):
            if year and year.may_be_years and _is_triangle(valued := per_year * year.years + column.filled, year):
                return "where", f"{per_year} * {quoted(year.name)} + {quoted(column.name)} = {valued.max():.0f}"
        if is_named:
            return "filter", {column.name: [f"{column.filled.max():.0f}"]}
    return None


def _is_triangle(valued: "pd.Series[float]", year: SampleColumn) -> bool:
    """Whether each year's rows begin at another time, and all end at the same."""
    by_year = valued.groupby(year.years)
    return bool(by_year.max().nunique() == 1 and by_year.min().nunique() == by_year.ngroups > 1)
