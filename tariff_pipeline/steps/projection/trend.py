"""Measure the trends of the developed claims, and carry each year to the tariff's period."""

import math
from dataclasses import replace

import pandas as pd

from tariff_models.dates import as_day
from tariff_models.errors import ModelError
from tariff_models.targets import COUNT_FACTOR, MEASURES
from tariff_models.trend import Trend
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import joined, words
from tariff_pipeline.ingest.adjustments import ByYear, for_each_cell, premium_on_level, typed_factors
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection.green_years import factors_to_the_line
from tariff_pipeline.steps.projection.history import STOPPED, History, cost_time, trend_by_year
from tariff_pipeline.steps.projection.trend_selection import (
    elasticity_under_cap,
    select_parts,
    trend_factors,
    typed_totals,
)
from tariff_pipeline.steps.projection.trend_tables import (
    trend_targets,
    write_alternatives,
    write_measured_trends,
    write_trend_factors,
)
from tariff_pipeline.steps.projection.uncertainty import development_covariance, projection_variance
from tariff_pipeline.steps.results import DevelopmentResult, OnLevelResult, Projection, TrendResult


def select_trend(context: Context) -> None:
    review, record, history = context.review, context.record, History(context)
    record.content = context.graph.side_files(record.step)
    settings = review.adjustments.trend
    development = _development(context)
    cells = _developed_cells(context, history, development)
    warnings = [STOPPED] if history.is_stopped else []
    measured = {} if history.is_stopped else _measure(context, history, cells, development, warnings)
    charged, _ = MEASURES[review.published_target]
    if settings.is_estimated and charged not in {*development.factors, *development.estimated}:
        measured = _without_green_years(measured, warnings)
    if review.target == "loss_ratio" and settings.frequency == "auto" and not _is_premium_on_level(context):
        warnings.append(
            "The premium takes the place of exposure and may not be at one rate level, so past changes of rate "
            "count as a trend in frequency. Give them in `adjustments.on_level`."
        )

    spans = _years_to_carry(review, history)
    if review.effective and (start := review.effective.start_in(history.year)) <= review.valuation_date(history.year):
        warnings.append(
            f"The tariff starts on {start}, which is past at the valuation date. If that is last year's date, give "
            "one that follows the review year in `effective.from`, as in '{year+1}-07-01'."
        )
    claims = cells.groupby("year")[charged].sum()[history.experience_years]
    if settings.is_by_parts:
        parts = select_parts(context, history, measured, spans, _shares(claims), warnings)
    else:
        parts = typed_totals(review, spans)
    factors = trend_factors(review, parts, spans)
    shares = _shares(claims * claims.index.map(factors[charged]) if charged in factors else claims)

    projection = Projection(
        is_developed=bool(development.factors),
        cost_date=as_day(cost_time(review, history.year)) if settings.any else None,
        frequency_trend=math.expm1(parts["frequency"].slope),
        severity_trend=math.expm1(parts["severity"].slope),
        years_carried=float(shares @ shares.index.map(spans)),
        variance=projection_variance(review, history, development, measured, parts, spans, shares),
    )
    TrendResult(factors=factors, projection=projection).store(record)
    write_trend_factors(context, history, factors, spans)
    write_alternatives(context, measured, parts)
    write_measured_trends(context, measured, projection, elasticity_under_cap(review, history))
    record.figures |= projection.model_dump(mode="json", include={"cost_date", "years_carried"})
    record.notes += history.notes if "development" not in context.inputs and settings.is_by_parts else []
    warning = " ".join(warnings)
    record.findings = [Finding("trend", not warning, warning or "The trends rest on the data, or on the review file.")]


def _development(context: Context) -> DevelopmentResult:
    if "development" in context.inputs:
        return DevelopmentResult.of(context.inputs["development"])
    return DevelopmentResult(factors=dict(typed_factors(context.review).development))


def _developed_cells(context: Context, history: History, development: DevelopmentResult) -> pd.DataFrame:
    """The capped and developed cells. For a tariff of loss ratios, premium on level takes the place of exposure."""
    review, cells = context.review, history.cells.copy()
    is_by_premium = review.target == "loss_ratio" and review.adjustments.trend.is_by_parts
    # Typed factors say nothing of the years before them, so the trend goes back no further.
    typed = [*typed_factors(review).development.values()]
    if is_by_premium and isinstance(review.adjustments.on_level, dict):
        typed.append(review.adjustments.on_level)
    first = history.experience_years[0]
    if review.adjustments.trend.is_by_parts:
        first = min(first, max((min(factors, default=first) for factors in typed), default=history.years[0]))
    cells = cells[cells["year"] >= first]
    if "above_cap" in cells:
        cells["claim_amount"] -= cells["above_cap"]
    # Even where no development is applied, the youth of the last years is no trend.
    to_ultimate = development.estimated | development.factors
    for measure, factors in to_ultimate.items():
        cells[measure] *= for_each_cell(cells, factors)
    if "claim_count" in to_ultimate:
        cells[COUNT_FACTOR] = for_each_cell(cells, to_ultimate["claim_count"])
    if is_by_premium:
        cells["exposure"] = premium_on_level(cells, OnLevelResult.of(context.inputs["on_level"]).factors)
    return cells


def _measure(
    context: Context, history: History, cells: pd.DataFrame, development: DevelopmentResult, warnings: list[str]
) -> dict[str, Trend]:
    """Measure the data's own trends, with the errors of development in their uncertainty."""
    review, settings = context.review, context.review.adjustments.trend
    if settings.is_estimated:
        _check_years(review, cells)
    if cells["year"].nunique() < 2 or (review.claims and not (review.claims.date or review.claims.year)):
        return {}
    measured = {}
    for target in trend_targets(list(cells.columns)):
        try:
            try:
                trend = history.trend_of(cells, target)
            except ModelError as error:
                if not settings.is_estimated:
                    raise
                trend = trend_by_year(cells, [], target, classes={}, times=history.times)
                warnings.append(f"The trend in {words(target)} includes any change in the mix of business. {error}")
        except ModelError as error:
            context.record.notes.append(f"The trend in {words(target)} cannot be measured. {error}")
            continue
        years = trend.calendar_years.astype(int).tolist()
        measured[str(target)] = trend.with_errors(development_covariance(development, MEASURES[target][0], years))
    return measured


def _without_green_years(measured: dict[str, Trend], warnings: list[str]) -> dict[str, Trend]:
    """Leave out of the lines the last years, where they are undeveloped and lie well below the earlier ones."""
    if not measured:
        return measured
    green = factors_to_the_line(pd.concat(trend.years for trend in measured.values())).index
    if len(green):
        warnings.append(
            f"The claims of {green[-1]} look immature, so the trends are measured without {joined(green)}. "
            "Give `adjustments.development`."
        )
    return {name: replace(trend, green_years=len(green)) for name, trend in measured.items()}


def _is_premium_on_level(context: Context) -> bool:
    """Go by the check of the premium where there is exposure to check it by, and else by the review's word."""
    if "exposure" in context.review.measures:
        return all(finding.passed for finding in context.inputs["on_level"].findings)
    return bool(context.review.adjustments.on_level)


def _check_years(review: Review, cells: pd.DataFrame) -> None:
    place = review.place("adjustments", "trend")
    if cells["year"].nunique() < 2:
        raise InputError(
            f"{place}: The data has only the year {cells['year'].iloc[0]}, which is too short a history for a trend. "
            "Give rates, as in `{frequency: 0, severity: 0.04}`, or an `index`."
        )
    for name in review.factors:
        if cells[name].nunique() > 1 and (cells.groupby("year")[name].nunique() == 1).all():
            raise InputError(
                f"{place}: The factor {name!r} changes only with the year, so it and the trend would allow for the "
                "same change twice. Remove one of the two."
            )


def _years_to_carry(review: Review, history: History) -> ByYear:
    trend = review.adjustments.trend
    if not (review.effective or trend.is_by_parts):  # These count in whole years.
        return {year: history.year + trend.years_ahead - float(year) for year in history.experience_years}
    period = cost_time(review, history.year)
    if review.effective and trend.any and period < history.times[history.experience_years[-1]]:
        raise InputError(
            f"{review.place('effective', 'from')}: The tariff's period lies before the experience of {history.year}. "
            "Give a later date, or one that follows the review year, as in '{year+1}-07-01'."
        )
    return {year: period - history.times[year] for year in history.experience_years}


def _shares(claims: "pd.Series[float]") -> "pd.Series[float]":
    claims = claims.clip(lower=0)
    return claims / claims.sum() if claims.sum() else claims * 0 + 1 / len(claims)
