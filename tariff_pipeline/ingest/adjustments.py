"""Bring the cells to the level of the tariff's period: large claims, development, trend and on-levelling."""

from collections.abc import Iterator

import pandas as pd

from tariff_models.targets import COUNT_FACTOR
from tariff_pipeline.errors import InputError
from tariff_pipeline.review import Review

Factors = dict[str, "pd.Series[float]"]


def adjust(cells: pd.DataFrame, review: Review, year: int) -> Iterator[tuple[str, dict[str, float]]]:
    """Change the cells in place. Yields each step with what it added to each measure."""

    def step(**new: "pd.Series[float]") -> dict[str, float]:
        added = {measure: float((values - cells[measure]).sum()) for measure, values in new.items()}
        for measure, values in new.items():
            cells[measure] = values
        return added

    excess = cells.pop("excess") if "excess" in cells else None
    if excess is not None:
        yield "large claims capped", step(claim_amount=cells["claim_amount"] - excess)

    development, trend = _factors_by_year(review, cells["year"], year)
    for name, factors in (("development", development), ("trend", trend)):
        if factors:
            yield name, step(**{measure: cells[measure] * by for measure, by in factors.items()})
    if "claim_count" in development | trend:
        cells[COUNT_FACTOR] = development.get("claim_count", 1) * trend.get("claim_count", 1)

    if excess is not None and (review.claims or review.policies).spread_excess and excess.any():
        if not (capped := cells["claim_amount"].sum()) > 0:
            raise InputError("Recoveries exceed the capped claims, so the excess cannot be spread. Raise the `cap`.")
        # The excess is developed and trended in its own year, so the total is as it would be without the cap.
        excess = excess * development.get("claim_amount", 1) * trend.get("claim_amount", 1)
        yield "excess spread", step(claim_amount=cells["claim_amount"] * (1 + excess.sum() / capped))
    if review.adjustments.on_level:
        yield "on-level", step(premium=cells["premium"] * cells["year"].map(review.adjustments.on_level).fillna(1.0))


def _factors_by_year(review: Review, years: "pd.Series[int]", year: int) -> tuple[Factors, Factors]:
    """Each row's development factors, and its trend factors."""
    settings = review.adjustments
    span = year + settings.trend.years_ahead - years.astype(float)
    rates = settings.trend.model_dump(exclude={"years_ahead"})
    return (
        {measure: years.map(own).fillna(1.0) for measure, own in settings.development.model_dump().items() if own},
        {measure: (1 + rate) ** span for measure, rate in rates.items() if rate},
    )


def notes_on(review: Review, years: set[int]) -> list[str]:
    """Factors are given by calendar year, so last year's file would leave the newest year undeveloped."""
    given = {f"development.{m}": factors for m, factors in review.adjustments.development.model_dump().items()}
    return [
        f"`adjustments.{key}` has no factor for {', '.join(map(str, sorted(lacking)))}, so 1 is used."
        for key, factors in (given | {"on_level": review.adjustments.on_level}).items()
        if factors and (lacking := years - set(factors))
    ]
