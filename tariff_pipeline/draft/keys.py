"""Which columns identify a policy, and which gives the year of a row."""

from datetime import date

import numpy as np

from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn, count_combinations

MOST_YEARS = 40


def is_identifier(column: SampleColumn) -> bool:
    """Whether a column seems to identify policies or people, by its name and by how many values it has."""
    rows = len(column.codes)
    if not column.may_be_code or column.is_called(names.INSURED, names.AMOUNT, names.PREMIUM):
        return False
    if column.is_called(names.IDENTIFIER) and not column.is_called(names.CODE):
        return column.distinct > 0.1 * rows or column.is_called("polic|contract|customer|client|member")
    least_distinct_share = 0.5 if column.numbers is None else 0.95
    return column.distinct > max(least_distinct_share * rows, 30) and not column.holds_only_dates


def settle_key(policies: Section) -> None:
    """Settle the key of policies that hold their claims themselves. It only keeps a policy's rows in one fold."""
    named = [column for column in policies.unused if column.is_called(names.IDENTIFIER)]
    identifiers = [column for column in named if is_identifier(column)]
    if not identifiers:
        return
    key = [max(identifiers, key=lambda column: (column.is_called("pol|contract"), column.distinct))]
    for column in named:
        if column in key or column.is_called(names.COUNT):
            continue
        # A further column joins the key if it makes the rows all but unique.
        if count_combinations([*key, column]) > max(count_combinations(key), 0.99 * policies.sample.rows):
            key.append(column)
    policies.use("key", key, "it identifies the policy")


def settle_year(policies: Section) -> None:
    """Settle the column of years, unless there are dates of cover."""
    if policies.column_for("start"):
        return
    for column in policies.unused:
        if column.is_called(names.NOT_EXPERIENCE, names.CLAIM):
            continue
        if column.is_whole and column.distinct <= MOST_YEARS:
            _use_if_years_or_periods(policies, column)
        elif column.dates is not None and column.numbers is None and column.is_called(names.YEAR):
            policies.use("year", column, "its name")
            policies.years = column.years
        if policies.years is not None:
            return


def _use_if_years_or_periods(policies: Section, column: SampleColumn) -> None:
    """Use a column of whole numbers as the year if it holds years or counts periods."""
    key = policies.columns_for("key")
    low, high = int(column.filled.min()), int(column.filled.max())
    span = high - low + 1
    # A policy is seen once in each period, and the book is of a like size in each. An age is neither.
    nearly_all_rows = 0.95 * policies.sample.rows
    once_per_policy = bool(key) and count_combinations(key) < nearly_all_rows < count_combinations([*key, column])
    rows_by_value = np.bincount(column.codes)
    evenly_filled = rows_by_value.min() > 0.5 * rows_by_value.max()
    if column.may_be_years and (column.is_called(names.YEAR) or (once_per_policy and evenly_filled)):
        policies.use("year", column, "it holds calendar years")
        policies.years = column.years
        return
    is_counter = low in (0, 1) and span > 1 and column.distinct == span
    if is_counter and evenly_filled and (column.is_called(names.PERIOD) or (once_per_policy and span > 2)):
        last_year = date.today().year - 1
        reason = f"it counts periods, and its last is called {last_year}"
        policies.use_derived("year", column, f"{quoted(column.name)} + {last_year - high}", reason)
        policies.years = column.years + last_year - high
