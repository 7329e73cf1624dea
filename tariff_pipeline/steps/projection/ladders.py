"""Estimate the factors to ultimate, from the claims' own triangles or from a file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from tariff_models.arrays import Floats
from tariff_models.dates import as_time
from tariff_models.development import Development, chain_ladder
from tariff_models.errors import ModelError
from tariff_models.estimation.results import Z_95
from tariff_pipeline.database import connect
from tariff_pipeline.formatting import joined, percent, words
from tariff_pipeline.ingest.adjustments import ByYear
from tariff_pipeline.ingest.triangle_file import read_triangle
from tariff_pipeline.reading.sources import side_file_path
from tariff_pipeline.review.adjustments import AGES, TriangleFile
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection import triangles
from tariff_pipeline.steps.projection.history import History

WHOLE_YEARS, PART_YEARS = "whole years", "part years"
USUAL_GAP_TO_FILE = 0.05
VISIBLE_FALL = 0.98


class Ladder(NamedTuple):
    basis: str
    triangle: pd.DataFrame
    result: Development


@dataclass(frozen=True)
class Estimate:
    """The development of one measure."""

    factors: pd.DataFrame  # By year, the factors to ultimate: `estimated`, its interval, and the alternatives.
    covariance: Floats  # Of the logs of `estimated`.
    ladders: list[Ladder]


class Estimator:
    """Runs the chain ladder on a review's triangles, and gathers what a reader should know about them."""

    def __init__(self, context: Context, history: History) -> None:
        self.context, self.history = context, history
        self.review = context.review
        self.settings = context.review.adjustments.development
        self.ages = triangles.Ages(context.review.valuation_date(context.graph.year))
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def estimate(self, measures: list[str]) -> dict[str, Estimate]:
        """Estimate each measure that has a triangle. Under `auto`, one that has none is warned of."""
        claim_history, estimates = self.history.sums.claim_history, {}
        for measure in measures:
            try:
                if file := getattr(self.settings.triangle, measure):
                    estimates[measure] = self._from_file(measure, file)
                elif claim_history and measure in claim_history.movements:
                    estimates[measure] = self._from_claims(measure, measure)
            except ModelError as error:
                raise ModelError(f"The {words(measure)}s cannot be developed. {error}") from None
        if "claim_amount" in measures and "claim_amount" not in estimates and "claim_count" in estimates:
            if self.settings.tail.claim_amount or self.settings.selected.claim_amount:
                estimates["claim_amount"] = self._like_counts()
            else:
                estimates["claim_amount"] = replace(estimates["claim_count"], ladders=[])
            self.warnings.append(
                "Only the counts have a triangle, so amounts are developed like them: late claims are taken to cost "
                "the average, and known ones to be fully reserved. Give `claims.booked`, or a `triangle` of amounts."
            )
        if "claim_count" in measures and "claim_count" not in estimates and self.settings.is_auto("claim_count"):
            self.notes.append("Only the amounts have a triangle, so late claims count as a rise in the average claim.")
        return estimates

    def large_claim_lag(self) -> ByYear:
        """How much more the whole amounts develop than the capped ones, since large claims are settled later."""
        claims, claim_history = self.review.claims, self.history.sums.claim_history
        is_own_triangle = claims and claims.booked and not self.settings.triangle.claim_amount
        if not (claims and claims.cap and claim_history and is_own_triangle and self.settings.is_auto("claim_amount")):
            return {}
        try:
            whole, capped = (
                self._from_claims("claim_amount", column, plain=True).factors["chain_ladder"]
                for column in ("uncapped_amount", "claim_amount")
            )
        except ModelError as error:
            self.notes.append(f"The excess over the cap is developed like the capped claims. {error}")
            return {}
        overruled = self.settings.selected.claim_amount
        return {int(year): float(whole[year] / capped[year]) for year in whole.index if str(year) not in overruled}

    def _like_counts(self) -> Estimate:
        """The triangle of counts, with the tail and the steps that are selected for amounts."""
        if file := self.settings.triangle.claim_count:
            return self._from_file("claim_amount", file)
        return self._from_claims("claim_amount", "claim_count")

    def _from_claims(self, measure: str, column: str, *, plain: bool = False) -> Estimate:
        """Develop a column of the claims' own history. A `plain` ladder has no tail, selection or benchmark."""
        claims, claim_history, years = self.review.claims, self.history.sums.claim_history, self.history.years
        assert claims and claim_history
        years = list(range(years[0], years[-1] + 1))
        unknown, warning = triangles.unknown_evaluations(claim_history.bookings, claims, self.ages, years[0])
        self.warnings += [warning] if warning else []
        is_part_year = years[-1] == self.ages.valuation.year and not self.ages.year_is_over
        if is_part_year and not claims.date:
            raise ModelError(
                f"The valuation date is inside {years[-1]}, so the day of loss is needed. Give `claims.date`."
            )

        ladders: list[Ladder] = []
        for basis in [WHOLE_YEARS, PART_YEARS] if is_part_year else [WHOLE_YEARS]:

            def lay_out(movements: pd.DataFrame, first_part: bool = basis == PART_YEARS) -> pd.DataFrame:
                return triangles.from_movements(movements, column, years, self.ages, unknown, first_part=first_part)

            triangle = lay_out(claim_history.movements)
            if plain:
                ladders.append(Ladder(basis, triangle, chain_ladder(triangle)))
                continue
            pooled = claim_history.pooled_movements
            result = chain_ladder(
                triangle,
                exposure=self._exposure(years, basis),
                tail=ladders[0].result.tail if ladders else self._tail(measure),
                selected=self._selected_steps(measure, triangle, strict=basis == WHOLE_YEARS and not is_part_year),
                benchmark=lay_out(pooled) if len(pooled) else None,
            )
            ladders.append(Ladder(basis, triangle, result))

        whole = ladders[0].result
        table, covariance = whole.table, whole.covariance
        if is_part_year:
            part = ladders[1].result
            table = pd.concat([table, part.table.tail(1)])
            covariance = block_diag(covariance, part.covariance[-1:, -1:])
        if not plain:
            self.notes += _notes_on_pattern(measure, whole)
        in_history = table.index.isin(self.history.years)
        return Estimate(_as_factors(table[in_history]), covariance[np.ix_(in_history, in_history)], ladders)

    def _from_file(self, measure: str, file: TriangleFile) -> Estimate:
        """Take the pattern by age from a file, whose claims need not be the review's own."""
        place, years = self.review.place("adjustments", "development", "triangle"), self.history.years
        with connect(self.context.workspace) as database:
            path = side_file_path(self.review, file, self.history.year)
            written = read_triangle(database, path, file, place, incremental=file.incremental)
        triangle = triangles.from_file(written, self.ages, years)
        result = chain_ladder(
            triangle, tail=self._tail(measure), selected=self._selected_steps(measure, triangle, strict=True)
        )
        self.notes += _notes_on_pattern(measure, result)

        # Each year takes the factor of its age, and the error of the origin that is nearest to that age.
        ages = np.array([min(self.ages.today(year), triangle.columns[-1]) for year in years])
        latest_ages = np.array([row.last_valid_index() for _, row in triangle.iterrows()])
        nearest = np.abs(ages[:, None] - latest_ages).argmin(axis=1)
        covariance = result.covariance[np.ix_(nearest, nearest)]
        pattern = result.links.set_index("age")["to_ultimate"][ages].to_numpy()
        margin = np.exp(Z_95 * np.sqrt(covariance.diagonal()))
        reported = self.history.capped(measure)
        factors = {"chain_ladder": pattern, "estimated": pattern, "lower": pattern / margin, "upper": pattern * margin}
        table = pd.DataFrame(factors, years).assign(reported=reported, ultimate=reported * pattern, cape_cod=np.nan)

        shared = [
            year for year in years if year in triangle.index and self.ages.today(year) in triangle.loc[year].dropna()
        ]
        own_total = self.history.totals.loc[shared, measure].sum()
        in_file = sum(triangle[self.ages.today(year)][year] for year in shared)
        if (
            file is getattr(self.settings.triangle, measure)
            and own_total
            and abs(in_file / own_total - 1) > USUAL_GAP_TO_FILE
        ):
            self.warnings.append(
                f"The last diagonal of {file.path} is {percent(in_file / own_total, 0)} of the review's "
                f"{words(measure)} for those years. Check that both are paid, or both incurred, and of one date."
            )
        return Estimate(table, covariance, [Ladder(WHOLE_YEARS, triangle, result)])

    def _tail(self, measure: str) -> float | Literal["auto"]:
        tail: float | None = getattr(self.settings.tail, measure)
        return tail or "auto"

    def _selected_steps(self, measure: str, triangle: pd.DataFrame, *, strict: bool) -> dict[int, float]:
        """The selected factors by the age that they start from. Without `strict`, those of other ages are skipped."""
        steps = {}
        for key, factor in getattr(self.settings.selected, measure).items():
            if ages := AGES.fullmatch(key):
                start, end = int(ages[1]), int(ages[2])
                if end == start + 12 and end in triangle.columns and start in triangle.columns:
                    steps[start] = factor
                elif strict or end != start + 12 or start % 12 != self.ages.months % 12:
                    raise ModelError(f"`selected` has the step {key}, but the ages are {joined(triangle.columns)}.")
        return steps

    def _exposure(self, years: list[int], basis: str) -> "pd.Series[float] | None":
        if "exposure" not in self.history.totals:
            return None
        exposure = self.history.totals["exposure"].reindex(years, fill_value=0.0).clip(lower=0)
        if basis == PART_YEARS:  # The last year's exposure is only that of its first part already.
            exposure.iloc[:-1] *= as_time(self.ages.valuation) % 1
        return exposure


def _as_factors(ultimates: pd.DataFrame) -> pd.DataFrame:
    """Express a chain ladder's ultimates as multiples of what is reported."""
    latest = ultimates["latest"].where(ultimates["latest"] > 0)
    factors = ultimates[["cape_cod", "lower", "upper"]].div(latest, axis=0)
    return factors.assign(
        reported=ultimates["latest"],
        ultimate=ultimates["ultimate"],
        chain_ladder=ultimates["pattern"],
        estimated=ultimates["factor"],
    )


def _notes_on_pattern(measure: str, result: Development) -> Iterator[str]:
    steps = result.links.dropna(subset="next_age")
    for step in steps[steps["selected"] < VISIBLE_FALL].head(1).to_dict("records"):
        yield (
            f"The {words(measure)} falls by {percent(1 - step['selected'])} from {step['age']} to {step['next_age']} "
            "months, through negative movements such as released reserves. Younger years are taken to do the same."
        )
    if (result.links["selected"] == 1).all():
        yield f"The triangle of the {words(measure)} shows no development at all, so every factor is 1."
