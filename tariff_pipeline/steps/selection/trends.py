"""The trends that the data has, beside those that the review assumes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.factors import Factor
from tariff_models.targets import COUNT_FACTOR, MEASURES, Target
from tariff_models.thick import in_classes
from tariff_models.trend import Trend, trend
from tariff_pipeline.formatting import words
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience


@dataclass(frozen=True)
class _LogTrend:
    """A yearly trend in logs, where trends add up."""

    slope: float
    margin: float  # Half the width of the slope's 95% interval.
    with_mix: float  # The slope of the plain yearly averages.


def write_trends(context: Context) -> None:
    """Measure the trends on claims that are capped and developed, but not trended."""
    review, experience = context.review, Experience(context)
    if len(experience.years) < 2:
        return
    if review.claims and not (review.claims.date or review.claims.year):
        context.record.notes.append("The claims have no `date` or `year`, so they show no trend.")
        return
    measured: dict[str, Trend] = {}
    for target in _targets(review.measures):
        try:
            measured[target] = trend(_untrended_cells(context, experience, target))
        except ModelError as error:
            context.record.notes.append(f"The trend in {words(target)} cannot be measured. {error}")
    if not measured:
        return
    trends = {name: _LogTrend(line.slope, line.margin, np.log1p(line.raw)) for name, line in measured.items()}
    if {"frequency", "severity"} <= set(trends):
        frequency, severity = trends["frequency"], trends["severity"]
        trends["pure_premium"] = _LogTrend(
            slope=frequency.slope + severity.slope,
            margin=float(np.hypot(frequency.margin, severity.margin)),
            with_mix=frequency.with_mix + severity.with_mix,
        )
    counts, amounts = review.adjustments.trend.claim_count, review.adjustments.trend.claim_amount
    assumed = {"frequency": counts, "severity": (1 + amounts) / (1 + counts) - 1, "pure_premium": amounts}
    _write(context, trends, assumed)
    years = pd.concat({name: line.years for name, line in measured.items()}, names=["measure"])
    context.write("rate_level/trend_years", years.reset_index(level="measure"))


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


def _targets(measures: list[str]) -> list[Target]:
    """Frequency and severity as far as the data has them, and else the pure premium."""
    wanted: tuple[Target, ...] = ("frequency", "severity", "pure_premium")
    possible = [target for target in wanted if set(MEASURES[target]) <= set(measures)]
    return [target for target in possible if target != "pure_premium"] or possible


def _untrended_cells(context: Context, experience: Experience, target: Target) -> Cells:
    """The cells by year, with the assumed trend taken out again."""
    review, frame = context.review, experience.frame
    assumed = review.adjustments.trend
    years_carried = context.graph.year + assumed.years_ahead - frame["year"]
    rates = {
        "claim_count": assumed.claim_count,
        COUNT_FACTOR: assumed.claim_count,
        "claim_amount": assumed.claim_amount,
    }
    for column, rate in rates.items():
        if rate and column in frame:
            frame = frame.assign(**{column: frame[column] / (1 + rate) ** years_carried})
    classes = experience.class_ladder(target, list(experience.factors), review.adequacy.classes)[0]
    factors = [replace(experience.factors[name], base=None, fixed=None) for name in review.factors]
    cells = Cells.from_frame(frame, [*factors, Factor("year", ordered=True)], target)
    return in_classes(cells, {name: levels for name, levels in classes.items() if name != "year"})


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
