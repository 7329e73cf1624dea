"""Bring the cells to the level of the tariff's period: large claims, development, trend and on-levelling."""

from collections.abc import Iterator

import pandas as pd

from tariff_pipeline.errors import InputError
from tariff_pipeline.review import Review


def adjust(cells: pd.DataFrame, review: Review, year: int) -> Iterator[tuple[str, dict[str, float]]]:
    """Change the cells in place. Yields each step with what it added to each measure."""

    def step(**new: "pd.Series[float]") -> dict[str, float]:
        added = {measure: float((values - cells[measure]).sum()) for measure, values in new.items()}
        for measure, values in new.items():
            cells[measure] = values
        return added

    def by_year(measure: str, factors: dict[int, float]) -> "pd.Series[float]":
        return cells[measure] * cells["year"].map(factors).fillna(1.0)

    if "excess" in cells:
        excess = cells.pop("excess")
        yield "large claims capped", step(claim_amount=cells["claim_amount"] - excess)
        if (review.claims or review.policies).spread_excess and excess.any():
            if not (capped := cells["claim_amount"].sum()) > 0:
                raise InputError(
                    "Recoveries exceed the capped claims, so the excess cannot be spread. Raise the `cap`."
                )
            yield "excess spread", step(claim_amount=cells["claim_amount"] * (1 + excess.sum() / capped))

    settings = review.adjustments
    if developed := {m: by_year(m, factors) for m, factors in settings.development.model_dump().items() if factors}:
        yield "development", step(**developed)
    span = year + settings.trend.years_ahead - cells["year"].astype(float)
    rates = settings.trend.model_dump(exclude={"years_ahead"})
    if trended := {measure: cells[measure] * (1 + rate) ** span for measure, rate in rates.items() if rate}:
        yield "trend", step(**trended)
    if settings.on_level:
        yield "on-level", step(premium=by_year("premium", settings.on_level))


def notes_on(review: Review, years: set[int]) -> list[str]:
    """Factors are given by calendar year, so last year's file would leave the newest year undeveloped."""
    given = {f"development.{m}": factors for m, factors in review.adjustments.development.model_dump().items()}
    return [
        f"`adjustments.{key}` has no factor for {', '.join(map(str, sorted(lacking)))}, so 1 is used."
        for key, factors in (given | {"on_level": review.adjustments.on_level}).items()
        if factors and (lacking := years - set(factors))
    ]
