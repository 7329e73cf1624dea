"""Bring the cells to the level of the tariff's period: large claims, development, trend and on-levelling."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from tariff_models.targets import COUNT_FACTOR
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.aggregate import UNBALANCED, Sums
from tariff_pipeline.ingest.plan import ON_LEVEL_PREMIUM, UNRATED_PREMIUM
from tariff_pipeline.ingest.reconciliation import with_adjustments
from tariff_pipeline.review import Review
from tariff_pipeline.review.adjustments import CLAIM_MEASURES

ByYear = dict[int, float]
ByMeasure = dict[str, "pd.Series[float]"]  # A value for each cell.


@dataclass(frozen=True)
class Factors:
    """What each year is multiplied by. A year that is not listed gets 1."""

    development: Mapping[str, ByYear] = field(default_factory=dict)  # By measure.
    trend: Mapping[str, ByYear] = field(default_factory=dict)
    on_level: ByYear = field(default_factory=dict)
    large_claim_lag: ByYear = field(default_factory=dict)  # The development of whole amounts over that of capped ones.


@dataclass(frozen=True)
class AdjustedCells:
    """The cells that the models are fitted to. `sums` has the reconciliation and findings that go with them."""

    cells: pd.DataFrame
    folds: pd.DataFrame | None  # The cells split into reproducible fifths, where a year cannot be held out.
    by_year: pd.DataFrame  # Each year's sums, as reported and after each adjustment.
    sums: Sums


def typed_factors(review: Review) -> Factors:
    """The factors by year that the review file lists."""
    development, on_level = review.adjustments.development, review.adjustments.on_level
    return Factors(
        development={measure: factors for measure in CLAIM_MEASURES if (factors := development.typed_factors(measure))},
        on_level=on_level if isinstance(on_level, dict) else {},
    )


def adjust(sums: Sums, review: Review, factors: Factors) -> AdjustedCells:
    """Apply the adjustments to the reported cells, and add each to the reconciliation."""
    cells = sums.cells.copy()
    added, by_year = {}, {"reported": cells.groupby("year")[review.measures].sum()}
    for step, amounts in _apply_in_turn(cells, review, factors):
        added[step] = amounts
        by_year[step] = cells.groupby("year")[review.measures].sum()
    notes = list(sums.notes)
    if sums.surplus_exposure:
        notes.append(_take_off_surplus(by_year, sums.surplus_exposure))
    notes += _notes_on_missing_years(review, set(cells["year"].unique()))

    reconciliation, balanced = with_adjustments(sums.reconciliation, added, cells, review.measures)
    reconciled, *other_findings = sums.findings
    if not balanced:
        reconciled = replace(reconciled, passed=False, message=UNBALANCED)
    cells = cells.filter([*review.factors, "year", "fold", "rows", *review.measures, COUNT_FACTOR])
    return AdjustedCells(
        cells=merge_folds(cells, review) if sums.has_folds else cells.drop(columns="fold"),
        folds=cells if sums.has_folds else None,
        by_year=pd.concat(by_year, names=["step"]).reset_index(),
        sums=replace(sums, reconciliation=reconciliation, findings=[reconciled, *other_findings], notes=notes),
    )


def merge_folds(folds: pd.DataFrame, review: Review) -> pd.DataFrame:
    cells, keys = folds.drop(columns="fold"), [*review.factors, "year"]
    how = {column: "first" if column == COUNT_FACTOR else "sum" for column in cells if column not in keys}
    return cells.groupby(keys, observed=True, as_index=False).agg(how)


def premium_on_level(cells: pd.DataFrame, factors: ByYear) -> "pd.Series[float]":
    """Each cell's premium at today's rates: from its rows where they give that, and else by its year's factor."""
    of_year = for_each_cell(cells, factors)
    if ON_LEVEL_PREMIUM not in cells:
        return cells["premium"] * of_year
    return cells[ON_LEVEL_PREMIUM] + cells.get(UNRATED_PREMIUM, 0.0) * of_year


def for_each_cell(cells: pd.DataFrame, factors: ByYear) -> "pd.Series[float]":
    return cells["year"].map(factors).astype(float).fillna(1.0)


def _apply_in_turn(cells: pd.DataFrame, review: Review, factors: Factors) -> Iterator[tuple[str, dict[str, float]]]:
    """Adjust the cells in place, step by step. Yields each step's name, with what it added to each measure."""
    excess = cells.get("above_cap")
    if excess is not None:
        yield "large claims capped", _replace(cells, {"claim_amount": cells["claim_amount"] - excess})

    development = {measure: for_each_cell(cells, by_year) for measure, by_year in factors.development.items()}
    trend = {measure: for_each_cell(cells, by_year) for measure, by_year in factors.trend.items()}
    for step, multipliers in (("development", development), ("trend", trend)):
        if multipliers:
            yield step, _replace(cells, {measure: cells[measure] * by for measure, by in multipliers.items()})
    if "claim_count" in development or "claim_count" in trend:
        cells[COUNT_FACTOR] = development.get("claim_count", 1) * trend.get("claim_count", 1)

    if excess is not None and (review.claims or review.policies).spread_excess and excess.any():
        capped = cells["claim_amount"].sum()
        if not capped > 0:
            raise InputError("Recoveries exceed the capped claims, so the excess cannot be spread. Raise the `cap`.")
        # The excess is developed and trended in its own year, so the total is as it would be without the cap.
        excess = excess * development.get("claim_amount", 1) * trend.get("claim_amount", 1)
        total = excess.sum()
        if factors.large_claim_lag:
            still_to_come = (cells["claim_amount"] + excess) @ (for_each_cell(cells, factors.large_claim_lag) - 1)
            total = max(total + still_to_come, 0.0)
        yield "excess spread", _replace(cells, {"claim_amount": cells["claim_amount"] * (1 + total / capped)})

    if factors.on_level:
        yield "on-level", _replace(cells, {"premium": premium_on_level(cells, factors.on_level)})


def _replace(cells: pd.DataFrame, new: ByMeasure) -> dict[str, float]:
    """Replace measures of the cells, and return what that added to each."""
    added = {}
    for measure, values in new.items():
        added[measure] = float((values - cells[measure]).sum())
        cells[measure] = values
    return added


def _take_off_surplus(by_year: dict[str, pd.DataFrame], surplus: ByYear) -> str:
    """Reduce each step's exposure to policy years, in place. Returns a note."""
    for sums in by_year.values():
        sums["exposure"] -= pd.Series(surplus).reindex(sums.index, fill_value=0)
    years = by_year["reported"]["exposure"].sum()
    return f"Some rows hold only a part of their policy's cover. The fixed expense is on {years:,.0f} policy years."


def _notes_on_missing_years(review: Review, years: set[int]) -> list[str]:
    """Name the years without a typed factor. Last year's review file would leave the newest year undeveloped."""
    typed = typed_factors(review)
    settings = {f"development.{measure}": factors for measure, factors in typed.development.items()}
    settings["on_level"] = typed.on_level
    notes = []
    for setting, factors in settings.items():
        if factors and (missing := sorted(years - set(factors))):
            notes.append(f"`adjustments.{setting}` has no factor for {', '.join(map(str, missing))}, so 1 is used.")
    return notes
