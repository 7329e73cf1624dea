"""Bring the cells to the level of the tariff's period: large claims, development, trend and on-levelling."""

from collections.abc import Iterator

import pandas as pd

from tariff_models.targets import COUNT_FACTOR
from tariff_pipeline.errors import InputError
from tariff_pipeline.review import Review

ByMeasure = dict[str, "pd.Series[float]"]  # A value for each cell.


def adjust(cells: pd.DataFrame, review: Review, year: int) -> Iterator[tuple[str, dict[str, float]]]:
    """Adjust the cells in place, step by step. Yields each step's name, with what it added to each measure."""
    excess = cells.pop("excess") if "excess" in cells else None
    if excess is not None:
        yield "large claims capped", _replace(cells, {"claim_amount": cells["claim_amount"] - excess})

    development = _development_factors(review, cells["year"])
    trend = _trend_factors(review, cells["year"], year)
    for step, factors in (("development", development), ("trend", trend)):
        if factors:
            yield step, _replace(cells, {measure: cells[measure] * factor for measure, factor in factors.items()})
    if "claim_count" in development or "claim_count" in trend:
        cells[COUNT_FACTOR] = development.get("claim_count", 1) * trend.get("claim_count", 1)

    if excess is not None and (review.claims or review.policies).spread_excess and excess.any():
        capped = cells["claim_amount"].sum()
        if not capped > 0:
            raise InputError("Recoveries exceed the capped claims, so the excess cannot be spread. Raise the `cap`.")
        # The excess is developed and trended in its own year, so the total is as it would be without the cap.
        excess = excess * development.get("claim_amount", 1) * trend.get("claim_amount", 1)
        yield "excess spread", _replace(cells, {"claim_amount": cells["claim_amount"] * (1 + excess.sum() / capped)})

    if review.adjustments.on_level:
        on_level = cells["year"].map(review.adjustments.on_level).fillna(1.0)
        yield "on-level", _replace(cells, {"premium": cells["premium"] * on_level})


def notes_on_missing_years(review: Review, years: set[int]) -> list[str]:
    """Name the years without a factor. Last year's review file would leave the newest year undeveloped."""
    development = review.adjustments.development.model_dump()
    settings = {f"development.{measure}": factors for measure, factors in development.items()}
    settings["on_level"] = review.adjustments.on_level
    notes = []
    for setting, factors in settings.items():
        if factors and (missing := sorted(years - set(factors))):
            notes.append(f"`adjustments.{setting}` has no factor for {', '.join(map(str, missing))}, so 1 is used.")
    return notes


def _replace(cells: pd.DataFrame, new: ByMeasure) -> dict[str, float]:
    """Replace measures of the cells, and return what that added to each."""
    added = {}
    for measure, values in new.items():
        added[measure] = float((values - cells[measure]).sum())
        cells[measure] = values
    return added


def _development_factors(review: Review, years: "pd.Series[int]") -> ByMeasure:
    development = review.adjustments.development.model_dump()
    return {measure: years.map(by_year).fillna(1.0) for measure, by_year in development.items() if by_year}


def _trend_factors(review: Review, years: "pd.Series[int]", review_year: int) -> ByMeasure:
    trend = review.adjustments.trend
    years_of_trend = review_year + trend.years_ahead - years.astype(float)
    rates = trend.model_dump(exclude={"years_ahead"})
    return {measure: (1 + rate) ** years_of_trend for measure, rate in rates.items() if rate}
