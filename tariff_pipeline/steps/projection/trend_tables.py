"""The tables of the trends that the data has, beside those that the review applies."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tariff_models.dates import as_day
from tariff_models.errors import ModelError
from tariff_models.targets import MEASURES, Target
from tariff_models.trend import Trend
from tariff_pipeline.formatting import words
from tariff_pipeline.ingest.adjustments import ByYear
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.projection.history import History, trend_by_year
from tariff_pipeline.steps.results import Projection

RECENT_YEARS = 5


@dataclass(frozen=True)
class _LogTrend:
    """A yearly trend in logs, where trends add up."""

    slope: float
    margin: float  # Half the width of the slope's 95% interval.
    with_mix: float  # The slope of the plain yearly averages.


def trend_targets(measures: Collection[str]) -> list[Target]:
    """Frequency and severity as far as the data has them, and else the pure premium."""
    wanted: tuple[Target, ...] = ("frequency", "severity", "pure_premium")
    possible = [target for target in wanted if set(MEASURES[target]) <= set(measures)]
    return [target for target in possible if target != "pure_premium"] or possible


def write_unapplied_trends(context: Context) -> None:
    """Measure the trends of a review that has no step for them. Its cells are not trended."""
    review, experience = context.review, Experience(context)
    if len(experience.years) < 2:
        return
    if review.claims and not (review.claims.date or review.claims.year):
        context.record.notes.append("The claims have no `date` or `year`, so they show no trend.")
        return
    factors = [replace(experience.factors[name], base=None, fixed=None) for name in review.factors]
    measured: dict[str, Trend] = {}
    for target in trend_targets(review.measures):
        try:
            classes = experience.class_ladder(target, list(experience.factors), review.adequacy.classes)[0]
            measured[target] = trend_by_year(experience.frame, factors, target, classes, times=None)
        except ModelError as error:
            context.record.notes.append(f"The trend in {words(target)} cannot be measured. {error}")
    write_measured_trends(context, measured, context.cells_result.projection)


def write_measured_trends(context: Context, measured: dict[str, Trend], projection: Projection) -> None:
    """Write the trends of the capped and developed claims, beside those that the projection assumes."""
    if not measured:
        return
    trends = {
        name: _LogTrend(trend.line.slope, trend.line.margin, np.log1p(trend.raw)) for name, trend in measured.items()
    }
    if {"frequency", "severity"} <= set(trends):
        frequency, severity = trends["frequency"], trends["severity"]
        trends["pure_premium"] = _LogTrend(
            slope=frequency.slope + severity.slope,
            margin=float(np.hypot(frequency.margin, severity.margin)),
            with_mix=frequency.with_mix + severity.with_mix,
        )
    of_frequency, of_severity = projection.frequency_trend, projection.severity_trend
    of_cost = (1 + of_frequency) * (1 + of_severity) - 1
    _write(context, trends, {"frequency": of_frequency, "severity": of_severity, "pure_premium": of_cost})
    years = pd.concat({name: trend.years for name, trend in measured.items()}, names=["measure"])
    context.write("rate_level/trend_years", years.reset_index(level="measure"))


def write_trend_factors(context: Context, history: History, factors: dict[str, ByYear], spans: ByYear) -> None:
    """Write what each year of experience is multiplied by."""
    years = pd.Series(history.experience_years)
    table = pd.DataFrame(
        {
            "year": years,
            "average_date": [as_day(history.times[year]) for year in years],
            "years_carried": years.map(spans),
            **{f"{measure}_factor": years.map(by_year) for measure, by_year in factors.items()},
        }
    )
    context.write("trend/factors", table)


def write_alternatives(context: Context, measured: dict[str, Trend], selected: dict[str, tuple[float, float]]) -> None:
    """Write other lines through the same years. `selected` has the slope that is applied, and its credibility."""
    settings, rows = context.review.adjustments.trend, []
    for measure, (slope, credibility) in selected.items():
        trend = measured.get(measure) or (measured.get("pure_premium") if measure == "severity" else None)
        if trend:
            position = np.arange(len(trend.times))
            choices = {
                "all years": position >= 0,
                f"last {RECENT_YEARS} years": position >= len(position) - RECENT_YEARS,
                "without the latest year": position < len(position) - 1,
            }
            for name, chosen in choices.items():
                if name == "all years" or 2 <= chosen.sum() < len(chosen):
                    line = trend.line_through(chosen)
                    lower, upper = np.expm1([line.slope - line.margin, line.slope + line.margin])
                    rows.append((measure, name, np.expm1(line.slope), lower, upper, np.nan))
            rows.append((measure, "with the change in mix", trend.raw, np.nan, np.nan, np.nan))
        if not np.isnan(credibility):
            rows.append((measure, "expected", getattr(settings.expected, measure), np.nan, np.nan, np.nan))
        if trend or slope:
            rows.append((measure, "selected", np.expm1(slope), np.nan, np.nan, credibility))
    if rows:
        context.preview = pd.DataFrame(rows, columns=["measure", "basis", "trend", "lower", "upper", "credibility"])
        context.write("trend/alternatives", context.preview)


def write_total_trends(context: Context) -> None:
    """Average the perils' trends: those of frequency by the number of claims, and the others by their cost."""
    perils = context.by_peril.values()
    if not all(peril.has("rate_level/trends") for peril in perils):
        return
    table = pd.concat(peril.read("rate_level/trends").assign(**peril.cells_result.totals) for peril in perils)
    trends: dict[str, _LogTrend] = {}
    log_assumed: dict[str, float] = {}
    for measure, rows in table.groupby("measure", sort=False):
        if len(rows) == len(perils):
            sizes = rows["claim_count" if measure == "frequency" else "claim_amount"].to_numpy()
            shares = sizes / sizes.sum()
            logs = np.log1p(rows[["trend", "upper", "with_mix", "assumed"]].to_numpy())
            slope, _, with_mix, log_assumed[str(measure)] = shares @ logs
            margins = np.log1p(rows["upper"].to_numpy()) - np.log1p(rows["trend"].to_numpy())
            trends[str(measure)] = _LogTrend(slope, float(np.linalg.norm(shares * margins)), with_mix)
    if {"frequency", "severity", "pure_premium"} <= set(trends):
        # The average claim also moves as the mix of claims does.
        frequency, cost = trends["frequency"], trends["pure_premium"]
        trends["severity"] = replace(
            trends["severity"], slope=cost.slope - frequency.slope, with_mix=cost.with_mix - frequency.with_mix
        )
        log_assumed["severity"] = log_assumed["pure_premium"] - log_assumed["frequency"]
    if trends:
        _write(context, trends, {measure: np.expm1(log) for measure, log in log_assumed.items()})


def _write(context: Context, trends: dict[str, _LogTrend], assumed: dict[str, float]) -> None:
    rows = []
    for measure, line in trends.items():
        lower, upper = np.expm1([line.slope - line.margin, line.slope + line.margin])
        rows.append(
            {
                "measure": measure,
                "trend": np.expm1(line.slope),
                "lower": lower,
                "upper": upper,
                "with_mix": np.expm1(line.with_mix),
                "assumed": assumed[measure],
                "assumed_is_plausible": bool(lower <= assumed[measure] <= upper),
            }
        )
    context.write("rate_level/trends", pd.DataFrame(rows))
    context.record.figures |= {f"{row['measure']}_trend": row["trend"] for row in rows}
