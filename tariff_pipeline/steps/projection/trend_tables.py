"""The tables of the trends that the data has, beside those that the review applies."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.dates import as_day
from tariff_models.errors import ModelError
from tariff_models.targets import MEASURES, Target
from tariff_models.trend import Trend
from tariff_pipeline.formatting import words
from tariff_pipeline.ingest.adjustments import ByYear
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.projection.history import History, trend_by_year
from tariff_pipeline.steps.projection.trend_selection import SelectedTrend, trend_of_each_part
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


def write_measured_trends(
    context: Context, measured: dict[str, Trend], projection: Projection, elasticity: float = 1.0
) -> None:
    """Write the trends of the capped and developed claims, beside those that the projection assumes.

    Capped amounts show only the share `elasticity` of the trend in severity.
    """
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
    of_frequency = np.log1p(projection.frequency_trend) * np.ones(2)
    of_severity = np.log1p(projection.severity_trend) * np.array([1, elasticity])
    _write(
        context,
        trends,
        {"frequency": of_frequency, "severity": of_severity, "pure_premium": of_frequency + of_severity},
    )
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


def write_alternatives(context: Context, measured: dict[str, Trend], parts: dict[str, SelectedTrend]) -> None:
    """Write other lines through the same years. `parts` has the trends that are applied."""
    settings, rows = context.review.adjustments.trend, []
    for measure, trend in trend_of_each_part(measured):
        slope, credibility = parts[measure].slope, parts[measure].credibility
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
    log_assumed: dict[str, Floats] = {}
    for measure, rows in table.groupby("measure", sort=False):
        if len(rows) == len(perils):
            sizes = rows["claim_count" if measure == "frequency" else "claim_amount"].to_numpy()
            shares = sizes / sizes.sum()
            slope, with_mix = shares @ np.log1p(rows[["trend", "with_mix"]].to_numpy())
            log_assumed[str(measure)] = shares @ np.log1p(rows[["assumed", "assumed_under_cap"]].to_numpy())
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
        _write(context, trends, log_assumed)


def _write(context: Context, trends: dict[str, _LogTrend], log_assumed: dict[str, Floats]) -> None:
    """`log_assumed` has each assumed slope, and what the capped claims would show of it."""
    rows = []
    for measure, line in trends.items():
        lower, upper = np.expm1([line.slope - line.margin, line.slope + line.margin])
        assumed, under_cap = np.expm1(log_assumed[measure])
        rows.append(
            {
                "measure": measure,
                "trend": np.expm1(line.slope),
                "lower": lower,
                "upper": upper,
                "with_mix": np.expm1(line.with_mix),
                "assumed": assumed,
                "assumed_under_cap": under_cap,
                "assumed_is_plausible": bool(lower <= under_cap <= upper),
            }
        )
    context.write("rate_level/trends", pd.DataFrame(rows))
    context.record.figures |= {f"{row['measure']}_trend": row["trend"] for row in rows}
