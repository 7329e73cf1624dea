"""Select the trends of frequency and severity: as given, from an index, or from the data by its credibility."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from tariff_models.trend import Line, Trend, credibility_of
from tariff_pipeline.formatting import change
from tariff_pipeline.ingest.adjustments import ByYear
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection.history import History, cost_time
from tariff_pipeline.steps.projection.price_index import price_growth

# How far a book's yearly trend usually lies from the expected one.
USUAL_GAP = {"frequency": 0.03, "severity": 0.05}
LEAST_CREDIBILITY = 0.5  # Below this, the trend is more assumed than estimated.
UNUSUAL_GAPS = 2.5  # A trend that is so many usual gaps from the expected one is warned of.
LEAST_ELASTICITY = 0.5


@dataclass(frozen=True)
class SelectedTrend:
    """The trend of frequency or of severity that is applied."""

    growth: ByYear  # In logs, from each year to the tariff's period.
    slope: float  # The yearly average of that.
    credibility: float = math.nan  # Of the data's own slope, where that is used.


def _steady(slope: float, spans: ByYear, credibility: float = math.nan) -> SelectedTrend:
    return SelectedTrend({year: slope * span for year, span in spans.items()}, slope, credibility)


def typed_totals(review: Review, spans: ByYear) -> dict[str, SelectedTrend]:
    """The trends that `claim_count` and `claim_amount` imply."""
    counts, amounts = (
        math.log1p(review.adjustments.trend.claim_count),
        math.log1p(review.adjustments.trend.claim_amount),
    )
    return {"frequency": _steady(counts, spans), "severity": _steady(amounts - counts, spans)}


def select_parts(
    context: Context,
    history: History,
    measured: dict[str, Trend],
    spans: ByYear,
    shares: "pd.Series[float]",
    warnings: list[str],
) -> dict[str, SelectedTrend]:
    """`spans` has how far each year is carried, and `shares` its share of the claims."""
    settings, parts = context.review.adjustments.trend, {}
    for name, trend in trend_of_each_part(measured):
        asked = getattr(settings, name)
        if name == "severity" and settings.index:
            growth = price_growth(context, history.times, cost_time(context.review, history.year), spans)
            rise, years = (float(shares @ shares.index.map(by_year)) for by_year in (growth, spans))
            parts[name] = SelectedTrend(growth, rise / years if years else 0.0)
        elif asked != "auto" or not has_own_trend(context.review, name):
            parts[name] = _steady(0.0 if asked == "auto" else math.log1p(asked or 0), spans)
        else:
            expected = math.log1p(getattr(settings.expected, name))
            slope, credibility = expected, 0.0
            if trend:
                # Without counts, the trend of the whole cost stands for severity, less any that is given for frequency.
                of_frequency = parts["frequency"].slope if name == "severity" and "pure_premium" in measured else 0.0
                line = uncapped_line(trend.line, elasticity_under_cap(context.review, history, name), of_frequency)
                credibility = credibility_of(line, expected, USUAL_GAP[name])
                slope = expected + credibility * (line.slope - expected)
            parts[name] = _steady(slope, spans, credibility)
            if not history.is_stopped:
                warnings += _doubts(name, parts[name], expected, trend)
    return parts


def _doubts(name: str, selected: SelectedTrend, expected_slope: float, trend: Trend | None) -> Iterator[str]:
    rate, expected = change(math.expm1(selected.slope)), change(math.expm1(expected_slope))
    remedy = f"If you do not expect it to continue, give a rate in `adjustments.trend.{name}`."
    if not trend or selected.credibility < LEAST_CREDIBILITY:
        yield (  # Without the peril's own figure, so that it is said once for all perils.
            f"The data's own trend in {name} has little credibility, so most of the weight goes to the expected "
            f"{expected} a year. Check `adjustments.trend.expected.{name}`."
        )
    elif abs(selected.slope - expected_slope) > UNUSUAL_GAPS * USUAL_GAP[name]:
        yield f"The trend in {name} is {rate} a year, which is far from the expected {expected}. {remedy}"
    elif len(trend.times) - trend.green_years == 2:
        yield f"The trend in {name} of {rate} a year rests on only two years, so one odd year may explain it. {remedy}"


def trend_of_each_part(measured: dict[str, Trend]) -> Iterator[tuple[str, Trend | None]]:
    yield "frequency", measured.get("frequency")
    yield "severity", measured.get("severity") or measured.get("pure_premium")


def has_own_trend(review: Review, part: str) -> bool:
    """Whether the review has the measures that a trend of frequency, or of severity, needs."""
    if part == "severity":
        return "claim_amount" in review.measures
    return "claim_count" in review.measures and ("exposure" in review.measures or review.target == "loss_ratio")


def uncapped_line(capped: Line, elasticity: float, of_frequency: float = 0.0) -> Line:
    """The line of a part's whole trend, from one that shows the share `elasticity` of it, and all `of_frequency`."""
    return Line((capped.slope - of_frequency) / elasticity, capped.margin / elasticity, capped.weights / elasticity)


def elasticity_under_cap(review: Review, history: History, part: str = "severity") -> float:
    """How much the capped amounts rise for 1% of inflation. Claims at the cap do not, but their excess is charged."""
    source, losses = review.claims or review.policies, history.sums.large_losses
    if not (part == "severity" and source.cap and source.spread_excess and losses):
        return 1.0
    at_cap = losses.thresholds.query("is_cap")["claims_above"].sum() * source.cap
    experience = history.totals.loc[history.experience_years]
    return max(1 - float(at_cap / (experience["claim_amount"] - experience["above_cap"]).sum()), LEAST_ELASTICITY)


def trend_factors(review: Review, parts: dict[str, SelectedTrend], spans: ByYear) -> dict[str, ByYear]:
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
