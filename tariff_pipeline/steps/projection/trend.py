"""Select the trends of frequency and severity, and carry each year's claims to the tariff's period."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.dates import as_day
from tariff_models.errors import ModelError
from tariff_models.estimation.results import Z_95
from tariff_models.targets import COUNT_FACTOR, MEASURES
from tariff_models.trend import Trend, credibility_of
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import change, words
from tariff_pipeline.ingest.adjustments import ByYear, for_each_cell, premium_on_level, typed_factors
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection.history import STOPPED, History, cost_time, trend_by_year
from tariff_pipeline.steps.projection.price_index import price_growth
from tariff_pipeline.steps.projection.trend_tables import (
    trend_targets,
    write_alternatives,
    write_measured_trends,
    write_trend_factors,
)
from tariff_pipeline.steps.results import DevelopmentResult, OnLevelResult, Projection, TrendResult

# How far a book's yearly trend usually lies from the expected one.
USUAL_GAP = {"frequency": 0.03, "severity": 0.05}
LEAST_CREDIBILITY = 0.5  # Below this, the trend is more assumed than estimated.
LEAST_ELASTICITY = 0.5


@dataclass(frozen=True)
class Selected:
    """The trend of frequency or of severity that is applied."""

    growth: ByYear  # In logs, from each year to the tariff's period.
    slope: float  # The yearly average of that.
    credibility: float = math.nan  # Of the data's own slope, where that is used.


def select_trend(context: Context) -> None:
    review, record, history = context.review, context.record, History(context)
    record.content = context.graph.side_files(record.step)
    settings = review.adjustments.trend
    development = _development(context)
    cells = _developed_cells(context, history, development)
    warnings = [STOPPED] if history.is_stopped else []
    measured = {} if history.is_stopped else _measure(context, history, cells, development, warnings)

    spans = _years_to_carry(review, history)
    charged, _ = MEASURES[review.published_target]
    claims = cells.groupby("year")[charged].sum()[history.experience_years]
    if settings.is_by_parts:
        parts = _select_parts(context, history, measured, spans, _shares(claims), warnings)
    else:
        parts = _typed_totals(review, spans)
    factors = _factors(review, parts, spans)
    shares = _shares(claims * claims.index.map(factors[charged]) if charged in factors else claims)

    projection = Projection(
        is_developed=bool(development.factors),
        cost_date=as_day(cost_time(review, history.year)) if settings.any else None,
        frequency_trend=math.expm1(parts["frequency"].slope),
        severity_trend=math.expm1(parts["severity"].slope),
        years_carried=float(shares @ shares.index.map(spans)),
        variance=_variance(review, history, development, measured, parts, spans, shares),
    )
    TrendResult(factors=factors, projection=projection).store(record)
    write_trend_factors(context, history, factors, spans)
    write_alternatives(context, measured, {name: (part.slope, part.credibility) for name, part in parts.items()})
    write_measured_trends(context, measured, projection)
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
    # Typed factors, by which the earlier years would not be on level, keep the trend to the experience.
    if not review.adjustments.trend.is_by_parts or (is_by_premium and isinstance(review.adjustments.on_level, dict)):
        cells = cells[cells["year"].isin(history.experience_years)]
    if "excess" in cells:
        cells["claim_amount"] -= cells["excess"]
    for measure, factors in development.factors.items():
        cells[measure] *= for_each_cell(cells, factors)
    if "claim_count" in development.factors:
        cells[COUNT_FACTOR] = for_each_cell(cells, development.factors["claim_count"])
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
        measured[str(target)] = trend.with_errors(_covariance(development, MEASURES[target][0], years))
    return measured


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


def _covariance(development: DevelopmentResult, measure: str, years: list[int]) -> Floats:
    """That of the errors of the years' log development factors; zeros where they are not estimated."""
    if measure not in development.covariance:
        return np.zeros((len(years), len(years)))
    positions = [development.years.index(year) for year in years]
    return np.array(development.covariance[measure])[np.ix_(positions, positions)]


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


def _steady(slope: float, spans: ByYear, credibility: float = math.nan) -> Selected:
    return Selected({year: slope * span for year, span in spans.items()}, slope, credibility)


def _typed_totals(review: Review, spans: ByYear) -> dict[str, Selected]:
    counts, amounts = (
        math.log1p(review.adjustments.trend.claim_count),
        math.log1p(review.adjustments.trend.claim_amount),
    )
    return {"frequency": _steady(counts, spans), "severity": _steady(amounts - counts, spans)}


def _select_parts(
    context: Context,
    history: History,
    measured: dict[str, Trend],
    spans: ByYear,
    shares: "pd.Series[float]",
    warnings: list[str],
) -> dict[str, Selected]:
    settings, parts = context.review.adjustments.trend, {}
    for name, trend in _trend_of_each_part(measured):
        asked = getattr(settings, name)
        if name == "severity" and settings.index:
            growth = price_growth(context, history.times, cost_time(context.review, history.year), spans)
            slope = (shares @ shares.index.map(growth)) / (shares @ shares.index.map(spans))
            parts[name] = Selected(growth, float(slope))
        elif asked != "auto" or not _has_own_trend(context.review, name):
            parts[name] = _steady(0.0 if asked == "auto" else math.log1p(asked or 0), spans)
        else:
            expected = math.log1p(getattr(settings.expected, name))
            slope, credibility = expected, 0.0
            if trend:
                elasticity = _elasticity(context.review, history) if name == "severity" else 1.0
                # Without counts, the trend of the whole cost stands for severity, less any that is given for frequency.
                of_frequency = parts["frequency"].slope if name == "severity" and "pure_premium" in measured else 0.0
                line = trend.line._replace(slope=trend.line.slope / elasticity - of_frequency)
                credibility = credibility_of(line, expected, USUAL_GAP[name])
                slope = expected + credibility * (line.slope - expected)
            if credibility < LEAST_CREDIBILITY and not history.is_stopped:
                warnings.append(
                    f"The data says little about the trend in {name}, so {change(math.expm1(slope))} a year rests "
                    f"mostly on the expected {change(math.expm1(expected))}. Check `adjustments.trend.expected`."
                )
            parts[name] = _steady(slope, spans, credibility)
    return parts


def _trend_of_each_part(measured: dict[str, Trend]) -> Iterator[tuple[str, Trend | None]]:
    yield "frequency", measured.get("frequency")
    yield "severity", measured.get("severity") or measured.get("pure_premium")


def _has_own_trend(review: Review, part: str) -> bool:
    """Whether the review has the measures that a trend of frequency, or of severity, needs."""
    if part == "severity":
        return "claim_amount" in review.measures
    return "claim_count" in review.measures and ("exposure" in review.measures or review.target == "loss_ratio")


def _elasticity(review: Review, history: History) -> float:
    """How much the capped amounts rise for 1% of inflation. Claims at the cap do not, but their excess is charged."""
    source, losses = review.claims or review.policies, history.sums.large_losses
    if not (source.cap and source.spread_excess and losses):
        return 1.0
    at_cap = losses.thresholds.query("is_cap")["claims_above"].sum() * source.cap
    experience = history.totals.loc[history.experience_years]
    return max(1 - float(at_cap / (experience["claim_amount"] - experience["excess"]).sum()), LEAST_ELASTICITY)


def _factors(review: Review, parts: dict[str, Selected], spans: ByYear) -> dict[str, ByYear]:
    """What each year's counts and amounts are multiplied by."""
    trend = review.adjustments.trend
    if not trend.is_by_parts:
        rates = {"claim_count": trend.claim_count, "claim_amount": trend.claim_amount}
        return {
            name: {year: (1 + rate) ** span for year, span in spans.items()} for name, rate in rates.items() if rate
        }
    frequency, severity = parts["frequency"].growth, parts["severity"].growth
    factors = {
        "claim_count": {year: math.exp(frequency[year]) for year in spans},
        "claim_amount": {year: math.exp(frequency[year] + severity[year]) for year in spans},
    }
    return {measure: by_year for measure, by_year in factors.items() if measure in review.measures}


def _variance(
    review: Review,
    history: History,
    development: DevelopmentResult,
    measured: dict[str, Trend],
    parts: dict[str, Selected],
    spans: ByYear,
    shares: "pd.Series[float]",
) -> float:
    """What development and trend add to the variance of the log of the projected claims.

    The log is the mean of the years' errors by `shares`, plus each slope times the years that it is carried. A slope
    rests on the same years, so its error moves with theirs.
    """
    claims, _ = MEASURES[review.published_target]
    years = history.years
    share_of_year = shares.reindex(years, fill_value=0.0).to_numpy()
    of_development = _covariance(development, claims, years)
    variance = float(share_of_year @ of_development @ share_of_year)
    if not review.adjustments.trend.is_by_parts:  # Totals that are typed in are taken as certain.
        return variance
    carried = float(shares @ shares.index.map(spans))
    middle_of_experience = float(shares @ shares.index.map(history.times))
    counted = {"frequency": ["frequency"], "severity": ["severity"]}.get(review.published_target, list(USUAL_GAP))
    for name, trend in _trend_of_each_part(measured):
        if name not in counted or not _has_own_trend(review, name):
            continue
        prior = USUAL_GAP[name] ** 2
        if trend is None:
            variance += carried**2 * prior
            continue
        # A rate that is given is no surer than what the data shows.
        credibility, noise = parts[name].credibility, (trend.line.margin / Z_95) ** 2
        if math.isnan(credibility):
            variance += carried**2 * noise * prior / (noise + prior)
            continue
        middle_of_line = float(np.average(trend.times, weights=trend.weight))
        variance += credibility * noise * (carried**2 + 2 * carried * (middle_of_experience - middle_of_line))
        if name == counted[-1]:
            in_line = pd.Series(trend.line.weights, trend.calendar_years.astype(int)).reindex(years, fill_value=0.0)
            variance += 2 * carried * credibility * float(in_line.to_numpy() @ of_development @ share_of_year)
    return max(variance, 0.0)
