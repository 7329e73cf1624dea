"""Bring each year's premium to today's rates, and check that the same risks then pay the same in every year."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from tariff_models.errors import ModelError
from tariff_models.on_level import parallelogram
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import change, percent
from tariff_pipeline.ingest.adjustments import ByYear, premium_on_level, typed_factors
from tariff_pipeline.ingest.plan import ON_LEVEL_PREMIUM, UNRATED_PREMIUM
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection.history import STOPPED, History
from tariff_pipeline.steps.results import OnLevelResult

USUAL_DRIFT = 0.02  # Of the whole premium.
USUAL_UNRATED_SHARE = 0.01
MOST_UNRATED_SHARE = 0.5


def bring_premium_on_level(context: Context) -> None:
    history = History(context)
    factors = _factors(context, history)
    OnLevelResult(factors=factors).store(context.record)
    cells = history.cells[history.cells["year"].isin(history.experience_years)]
    cells = cells.assign(premium_on_level=premium_on_level(cells, factors))
    table = cells.groupby("year")[["premium", "premium_on_level"]].sum()
    table["factor"] = table["premium_on_level"] / table["premium"].where(table["premium"] > 0)
    table["index"] = _premium_index(history, cells)
    context.preview = table.reset_index()
    context.write("on_level/factors", context.preview)
    context.record.figures = {"on_level_factor": table["premium_on_level"].sum() / (table["premium"].sum() or np.nan)}
    review = context.review
    if later := sorted(set(review.adjustments.rate_changes) - set(review.rate_changes(history.year))):
        context.record.notes.append(f"The rate changes from {later[0]} on are left out: the new tariff starts by then.")
    finding = _check(history, table)
    context.record.findings = [replace(finding, passed=False, message=STOPPED) if history.is_stopped else finding]


def _factors(context: Context, history: History) -> ByYear:
    """Each year's factor. Where the rows give the premium on level, it serves those that they cannot rate."""
    review, totals = context.review, history.totals
    if ON_LEVEL_PREMIUM in totals:
        rated = totals["premium"] - totals.get(UNRATED_PREMIUM, 0)
        if (rated < (1 - MOST_UNRATED_SHARE) * totals["premium"])[history.experience_years].any():
            raise InputError(
                f"{review.place('adjustments', 'on_level')}: The tariff in force cannot rate most of the policies of "
                f"{(rated / totals['premium'])[history.experience_years].idxmin()}, since it lacks their levels. "
                "Give the `changes` of rate instead, or fewer `experience_years`."
            )
        factors = (totals[ON_LEVEL_PREMIUM] / rated.where(rated > 0)).fillna(1.0)
        return {year: float(factors[year]) for year in history.years}
    if changes := review.rate_changes(history.year):
        term = review.effective.term if review.effective else 12
        valuation = review.valuation_date(history.year)
        start_month = review.policies.months_late + 1
        years = [year for year in history.years if date(year, start_month, 1) <= valuation]
        # The premium of an underwriting year is as written, which is as if it were earned at once.
        term_months = 1e-9 if review.policies.year_basis == "underwriting" else term
        return parallelogram(changes, years, term_months, until=valuation, start_month=start_month)
    return typed_factors(review).on_level


def _premium_index(history: History, cells: pd.DataFrame) -> "pd.Series[float]":
    """The premium on level for the same risks, against the latest year. It is empty where that cannot be told."""
    if history.is_stopped or "exposure" not in cells:
        return pd.Series(dtype=float)
    try:
        rates = cells.assign(claim_amount=cells["premium_on_level"].clip(lower=0))
        index = history.trend_of(rates.drop(columns="claim_count", errors="ignore"), "pure_premium").years
    except ModelError:
        return pd.Series(dtype=float)
    return index.set_index("year")["index"] / float(index["index"].iloc[-1])


def _check(history: History, table: pd.DataFrame) -> Finding:
    totals = history.totals.loc[history.experience_years]
    unrated = totals[UNRATED_PREMIUM].sum() / (totals["premium"].sum() or 1) if UNRATED_PREMIUM in totals else 0
    if unrated > USUAL_UNRATED_SHARE:
        message = (
            f"The tariff in force cannot rate {percent(unrated)} of the premium, since it lacks those levels. "
            "That premium was moved like the rest of its year."
        )
        return Finding("premium_level", passed=False, message=message)
    review = history.review
    if any(review.of_peril(name).adjustments.on_level != review.adjustments.on_level for name in review.perils):
        return Finding("premium_level", passed=True, message="The perils bring their own premiums on level.")
    if table["index"].isna().all():
        return Finding("premium_level", passed=True, message="There are no years of exposure to compare.")
    known = table.dropna(subset="index")
    drift = float((known["premium_on_level"] / known["index"]).sum() / known["premium_on_level"].sum() - 1)
    if abs(drift) <= USUAL_DRIFT:
        return Finding("premium_level", passed=True, message="The same risks pay about the same in every year.")
    furthest = np.log(known["index"]).abs().idxmax()
    message = (
        f"The premium is not at one rate level: for the same risks, that of {furthest} is "
        f"{change(known['index'][furthest] - 1)} against {known.index[-1]}. At the latest level the whole premium "
        f"would be {change(drift)}, so the indicated change is off. Check `adjustments.on_level`."
    )
    return Finding("premium_level", passed=False, message=message, share=abs(drift))
