"""How uncertain development and trend make the projected claims."""

import math

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.estimation.results import Z_95
from tariff_models.targets import MEASURES
from tariff_models.trend import Trend
from tariff_pipeline.ingest.adjustments import ByYear
from tariff_pipeline.review import Review
from tariff_pipeline.steps.projection.history import History
from tariff_pipeline.steps.projection.trend_selection import (
    USUAL_GAP,
    SelectedTrend,
    elasticity_under_cap,
    has_own_trend,
    trend_of_each_part,
    uncapped_line,
)
from tariff_pipeline.steps.results import DevelopmentResult


def development_covariance(development: DevelopmentResult, measure: str, years: list[int]) -> Floats:
    """The covariance of the errors of the years' log development factors; zeros where they are not estimated."""
    if measure not in development.covariance:
        return np.zeros((len(years), len(years)))
    positions = [development.years.index(year) for year in years]
    return np.array(development.covariance[measure])[np.ix_(positions, positions)]


def projection_variance(
    review: Review,
    history: History,
    development: DevelopmentResult,
    measured: dict[str, Trend],
    parts: dict[str, SelectedTrend],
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
    of_development = development_covariance(development, claims, years)
    variance = float(share_of_year @ of_development @ share_of_year)
    if not review.adjustments.trend.is_by_parts:  # Totals that are typed in are taken as certain.
        return variance
    carried = float(shares @ shares.index.map(spans))
    middle_of_experience = float(shares @ shares.index.map(history.times))
    counted = {"frequency": ["frequency"], "severity": ["severity"]}.get(review.published_target, list(USUAL_GAP))
    for name, trend in trend_of_each_part(measured):
        if name not in counted or not has_own_trend(review, name):
            continue
        prior = USUAL_GAP[name] ** 2
        if trend is None:
            variance += carried**2 * prior
            continue
        line = uncapped_line(trend.line, elasticity_under_cap(review, history, name))
        # A rate that is given is no surer than what the data shows.
        credibility, noise = parts[name].credibility, (line.margin / Z_95) ** 2
        if math.isnan(credibility):
            variance += carried**2 * noise * prior / (noise + prior)
            continue
        middle_of_line = float(np.average(trend.times, weights=trend.weight))
        variance += credibility * noise * (carried**2 + 2 * carried * (middle_of_experience - middle_of_line))
        if name == counted[-1]:
            in_line = pd.Series(line.weights, trend.calendar_years.astype(int)).reindex(years, fill_value=0.0)
            variance += 2 * carried * credibility * float(in_line.to_numpy() @ of_development @ share_of_year)
    return max(variance, 0.0)
