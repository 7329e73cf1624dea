"""The years that development, trend and on-levelling learn from: those of the experience, and earlier ones."""

from collections.abc import Mapping
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from tariff_models.cells import Cells
from tariff_models.dates import as_time
from tariff_models.errors import ModelError
from tariff_models.factors import Factor
from tariff_models.targets import MEASURES, Target
from tariff_models.thick import Classes, class_ladder, in_classes
from tariff_models.trend import Trend, trend
from tariff_pipeline.ingest.adjustments import merge_folds
from tariff_pipeline.ingest.plan import TIMED_EXPOSURE
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.sums import reported_sums

# An earlier year with less than this share of the next year's frequency lacks claims, unless chance explains it.
LEAST_USUAL_SHARE = 0.75
STANDARD_ERRORS_OF_CHANCE = 3
MOST_PLAIN_LEVELS = 100  # With more in all, the mix of business is judged by thick classes.
STOPPED = "The data did not pass its checks, so nothing was estimated."


class History:
    """The reported cells, with a row for each year."""

    def __init__(self, context: Context) -> None:
        self.review, self.year = context.review, context.graph.year
        self.sums = reported_sums(context)
        self.is_stopped = any(finding.stops and not finding.passed for finding in self.sums.findings)
        cells = self.sums.cells
        cells = merge_folds(cells, self.review) if self.sums.has_folds else cells.drop(columns="fold")
        self.experience_years: list[int] = sorted(cells["year"].unique().tolist())
        self.notes: list[str] = []

        earlier = self.sums.earlier_cells
        if earlier is not None and len(earlier):
            levels = context.loaded("policies").levels
            types = {name: pd.CategoricalDtype(levels[name]) for name in self.review.factors}
            cells = pd.concat([earlier.astype(types), cells.astype(types)], ignore_index=True)
            cells = cells[cells["year"] >= self._first_complete_year(cells)]
        self.cells = cells
        self.totals = cells.drop(columns=list(self.review.factors)).groupby("year").sum()
        self.years: list[int] = self.totals.index.tolist()

    @cached_property
    def times(self) -> dict[int, float]:
        """The average date of each year's exposure, as a year with its fraction."""
        earned_until = as_time(self.review.valuation_date(self.year) + timedelta(days=1))
        starts = {year: year + self.review.policies.months_late / 12 for year in self.years}
        times = {year: (start + min(start + 1, max(earned_until, start))) / 2 for year, start in starts.items()}
        if self.review.policies.year_basis == "underwriting":
            times = {year: year + 0.5 + self.review.loss_delay for year in self.years}
        if TIMED_EXPOSURE in self.totals:
            shares = (self.totals[TIMED_EXPOSURE] / self.totals["exposure"]).dropna().clip(0, 1)
            times |= {year: year + float(shares[year]) for year in shares.index}
        return times

    @cached_property
    def classes(self) -> Classes:
        """Classes that are thick enough for the effect of the mix to be fitted beside the year."""
        levels = sum(len(self.cells[name].cat.categories) for name in self.review.factors)
        target: Target = "frequency" if set(MEASURES["frequency"]) <= set(self.review.measures) else self.review.target
        if levels <= MOST_PLAIN_LEVELS:
            return {}
        return class_ladder(Cells.from_frame(self.cells, self._factors, target))[0]

    def capped(self, measure: str) -> "pd.Series[float]":
        """Each year's claims as they were reported, without the excess over the cap."""
        excess = self.totals.get("above_cap", 0) if measure == "claim_amount" else 0
        return self.totals[measure] - excess

    def trend_of(self, frame: pd.DataFrame, target: Target) -> Trend:
        """Fit the year beside the factors, to these cells with other measures."""
        return trend_by_year(frame, self._factors, target, self.classes, self.times)

    @property
    def _factors(self) -> list[Factor]:
        return [
            Factor(name, tuple(self.cells[name].cat.categories), ordered=spec.is_ordered, within=spec.within)
            for name, spec in self.review.factors.items()
        ]

    def _first_complete_year(self, cells: pd.DataFrame) -> int:
        """Go back from the experience while the years have their claims. Old extracts often lack some."""
        first = self.experience_years[0]
        weight = next(name for name in ("exposure", "premium", "rows") if name in cells)
        claims = cells["claim_count"] if "claim_count" in cells else (cells["claim_amount"] != 0).astype(float)
        counts, volumes = claims.groupby(cells["year"]).sum(), cells.groupby("year")[weight].sum()
        while volumes.get(first - 1, 0) > 0 and volumes[first] > 0:
            count, later = counts[first - 1], counts[first]
            scale = volumes[first - 1] / volumes[first]
            chance = STANDARD_ERRORS_OF_CHANCE * np.sqrt(later * scale * (1 + scale))
            if not count or count < min(LEAST_USUAL_SHARE * later * scale, later * scale - chance):
                self.notes.append(f"{first - 1} seems to lack claims, so development and trend begin with {first}.")
                break
            first -= 1
        return first


def trend_by_year(
    frame: pd.DataFrame, factors: list[Factor], target: Target, classes: Classes, times: Mapping[int, float] | None
) -> Trend:
    """Measure a trend net of the mix. Raises `ModelError` where that cannot be done."""
    if frame["year"].nunique() < 2:
        raise ModelError("A trend needs two years or more, each with claims.")
    cells = Cells.from_frame(frame, [*factors, Factor("year", ordered=True)], target)
    return trend(in_classes(cells, {name: classes[name] for name in classes if name != "year"}), times=times)


def cost_time(review: Review, year: int) -> float:
    """The average date of loss of the tariff's period: policies start evenly, and each is half over on average."""
    if effective := review.effective:
        return as_time(effective.start_in(year)) + (effective.months + effective.term) / 24
    return year + 0.5 + review.loss_delay + review.adjustments.trend.years_ahead
