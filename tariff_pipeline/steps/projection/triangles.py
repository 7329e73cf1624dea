"""Lay out the claims' history, or a file, as triangles whose last diagonal is the valuation date."""

import calendar
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.errors import ModelError
from tariff_pipeline.formatting import joined
from tariff_pipeline.review.data import Claims

USUAL_LULL = 31  # Days without a booking.
UNLIKELY_LULL = 7  # So many average gaps between bookings come by chance once in a thousand times.


class Ages(NamedTuple):
    """Ages are in months from the start of the year of loss, and a year apart."""

    valuation: date

    @property
    def months(self) -> int:
        """How many months of its year have passed at the valuation date."""
        days = calendar.monthrange(self.valuation.year, self.valuation.month)[1]
        return max(round(self.valuation.month - 1 + self.valuation.day / days), 1)

    @property
    def year_is_over(self) -> bool:
        return (self.valuation.month, self.valuation.day) == (12, 31)

    def at(self, evaluation: int, year: int) -> int:
        return 12 * (evaluation - year) + self.months

    def today(self, year: int) -> int:
        return self.at(self.valuation.year, year)


def from_movements(
    movements: pd.DataFrame, column: str, years: list[int], ages: Ages, unknown: set[int], *, first_part: bool
) -> pd.DataFrame:
    """Cumulate a column by year of loss and age. The evaluations in `unknown` are left empty.

    Where the valuation date is inside a year, that year has only a part of its losses. It is then developed on the
    same `first_part` of the earlier years, and the triangle of whole years begins at the first age after their end.
    """
    if first_part:
        movements = movements[movements["in_first_part"]]
    evaluations = range(years[0], ages.valuation.year + 1)
    sums = movements.pivot_table(column, "year", "evaluation", aggfunc="sum", fill_value=0.0)
    cumulative = sums.reindex(index=years, columns=evaluations, fill_value=0.0).cumsum(axis=1)
    first_lag = 0 if first_part or ages.year_is_over else 1
    rows = {
        year: {
            ages.at(evaluation, year): np.nan if evaluation in unknown else cumulative.loc[year, evaluation]
            for evaluation in range(year + first_lag, evaluations.stop)
        }
        for year in years
    }
    triangle = pd.DataFrame.from_dict({year: row for year, row in rows.items() if row}, orient="index", dtype=float)
    # Snapshots may have begun when the oldest years were mature, and ages that no year has are of no use.
    is_known = triangle.notna().any()
    return triangle.sort_index().sort_index(axis=1).loc[:, is_known.sort_index().cummax()]


def unknown_evaluations(bookings: pd.DataFrame, claims: Claims, ages: Ages, first_year: int) -> tuple[set[int], str]:
    """Find the evaluations for which the rows do not show the claims, and say so if that is worth a warning.

    Raises `ModelError` where the gap also spoils the later ones, or is at the valuation date.
    """
    valuation, by_evaluation = ages.valuation, bookings.set_index("evaluation")
    if by_evaluation.empty:
        raise ModelError(f"No claim was booked by the valuation date, {valuation}. Check `policies.valuation_date`.")
    first = max(int(by_evaluation.index.min()), first_year)
    evaluations = pd.RangeIndex(first, valuation.year + 1)
    anniversaries = pd.Series([pd.Timestamp(valuation) + pd.DateOffset(year=year) for year in evaluations], evaluations)
    last_days = by_evaluation["last_day"].reindex(by_evaluation.index.union(evaluations)).ffill()[evaluations]
    lulls = (anniversaries - last_days).dt.days
    # An evaluation without rows is judged by the one before. Snapshots may all be taken some time before.
    rows = by_evaluation["rows"].reindex(evaluations).ffill().fillna(1)
    is_gap = (lulls - lulls.quantile(0.5, interpolation="lower")).abs() > np.maximum(
        USUAL_LULL, UNLIKELY_LULL * 365 / rows
    )
    gaps = [int(evaluation) for evaluation in evaluations[is_gap]]

    column = claims.booked or claims.reported
    if valuation.year in gaps and lulls[valuation.year] > USUAL_LULL:
        raise ModelError(
            f"The last date in {column!r} is {last_days[valuation.year]:%Y-%m-%d}, but the claims are valued at "
            f"{valuation}, so the last diagonal would be only part of a year. Give `policies.valuation_date`, or a "
            "later extract."
        )
    if valuation.year in gaps:
        raise ModelError(
            f"The earlier years have no date in {column!r} near the anniversaries of the valuation date, {valuation}, "
            "so their ages are not those of the last diagonal. Give a `policies.valuation_date` that each year has."
        )
    if gaps and claims.rows == "movements":
        raise ModelError(
            f"The claims have a gap: no date in {column!r} lies between {last_days[gaps[0]]:%Y-%m-%d} and "
            f"{anniversaries[gaps[0]]:%Y-%m-%d}. Add the rows that are missing."
        )
    warning = f"The positions of {joined(gaps)} are missing, so the triangles lack these diagonals." if gaps else ""
    if first > first_year + 1 and claims.rows == "movements":
        warning = (
            f"The dates in {column!r} begin only in {first}, and the losses in {first_year}. Unless the ledger opens "
            "with the earlier balances, the first years lack claims: leave them out by `experience_years`."
        )
    return {*range(first_year, first), *gaps}, warning


def from_file(triangle: pd.DataFrame, ages: Ages, years: list[int]) -> pd.DataFrame:
    """Keep the ages that the years of experience have, and only what was known at the valuation date."""
    if not ages.year_is_over and years[-1] == ages.valuation.year:
        raise ModelError(
            f"The valuation date, {ages.valuation}, is inside the last year, and a triangle of whole years would "
            "develop that year's later losses too. Give `claims.booked`, or each year's factor."
        )
    columns = [age for age in map(int, triangle.columns) if age >= 12 and age % 12 == ages.months % 12]
    if not columns:
        raise ModelError(
            f"The triangle's ages are {joined(triangle.columns)} months, but at the valuation date, {ages.valuation}, "
            f"the last year is {ages.today(years[-1])} months old. Give a triangle or a valuation date that fits."
        )
    if columns[0] > ages.today(years[-1]):
        raise ModelError(f"The triangle begins at {columns[0]} months, and {years[-1]} is younger. Add its first ages.")
    was_known = np.array([[age <= ages.today(year) for age in columns] for year in triangle.index])
    return triangle[columns].where(was_known).dropna(how="all").dropna(how="all", axis=1)
