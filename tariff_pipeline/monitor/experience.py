"""Read the review's sources as they now are, and sum what has happened since the tariff's experience ended."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_models.development import chain_ladder
from tariff_models.errors import ModelError, listed
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.entries import Entries, StoredTables
from tariff_pipeline.ingest.load import load_table
from tariff_pipeline.ingest.plan import plan_projection
from tariff_pipeline.ingest.triangles import sum_claim_history
from tariff_pipeline.published.layout import kept_bands
from tariff_pipeline.published.tariff import Published
from tariff_pipeline.reading.sources import find_files
from tariff_pipeline.review import Review
from tariff_pipeline.review.adjustments import CLAIM_MEASURES, Adjustments
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.steps.projection import triangles

ONE_DAY = timedelta(days=1)


def review_as_of(review: Review, published: Published, since: date, as_of: date) -> Review:
    """The review with its own sources, the tariff's factors, and the days from `since` to `as_of` as its experience."""
    policies = review.policies
    if not policies.has_years or (review.claims and not (review.claims.date or review.claims.year)):
        raise InputError(f"{review.place('policies')}: To find the new claims, both tables need years or dates.")
    if policies.months_late or policies.year_basis == "underwriting":
        raise InputError(
            f"{review.place('policies', 'year')}: Monitoring goes by the calendar. Give `start` and `end`."
        )
    if published.target not in ("pure_premium", "frequency"):
        raise InputError(f"{published.label} cannot be monitored: only a tariff of frequency or pure premium can.")
    if set(review.perils) != set(published.parts) - {""}:
        named = listed(set(published.parts) - {""}) or "none"
        raise InputError(f"{review.place('perils')}: The perils of {published.label} are {named}. Give the same.")
    settings = published.manifest["review"]
    derive = settings["policies"].get("derive", {}) | policies.derive
    # Claims must be capped and counted as they were for the tariff.
    claims = review.claims and review.claims.model_copy(update=_sizing(settings["claims"] or settings["policies"]))
    policies = policies.model_copy(update=_sizing(settings["policies"]) | {"valuation_date": as_of, "derive": derive})
    perils = {
        name: peril.model_copy(update=_sizing(settings["perils"][name]) | {"adjustments": Adjustments()})
        for name, peril in review.perils.items()
    }
    return review.model_copy(
        update={
            "policies": policies,
            "claims": claims,
            "perils": perils,
            "factors": {name: FactorSpec.model_validate(spec) for name, spec in settings["factors"].items()},
            "experience_years": as_of.year - since.year + 1,
            "adjustments": Adjustments(),
        }
    )


def _sizing(section: dict[str, Any]) -> dict[str, Any]:
    return {key: section[key] for key in ("cap", "spread_excess", "nil_claims") if key in section}


def load_sources(review: Review, published: Published, year: int, folder: Path) -> StoredTables:
    """Load the rows into a scratch folder, with the tariff's own bands."""
    bands = kept_bands(published.manifest, review)
    stored = {}
    for table in review.tables:
        path = folder / f"{table}.duckdb"
        stored[table] = path, load_table(review, table, find_files(review, table, year), path, year, bands)
    return stored


def periods_between(since: date, as_of: date, months: int) -> list[tuple[date, date]]:
    """Periods of some months, counted back from `as_of`, each as its first day and the first day after it."""
    periods: list[tuple[date, date]] = []
    stop = as_of + ONE_DAY
    while stop > since:
        start = (pd.Timestamp(as_of + ONE_DAY) - pd.DateOffset(months=months * (len(periods) + 1))).date()
        periods.append((max(start, since), stop))
        stop = start
    return periods[::-1]


@dataclass
class NewExperience:
    """The rows of one tariff, or of one peril, open in DuckDB."""

    review: Review
    entries: Entries
    levels: dict[str, list[str]]
    as_of: date

    @classmethod
    def open(
        cls, database: Database, review: Review, stored: StoredTables, as_of: date, valued: date | None
    ) -> "NewExperience":
        """`valued` is the review file's fixed valuation date, if it has one."""
        stored = {table: (path, loaded.of_peril(review.peril)) for table, (path, loaded) in stored.items()}
        new = cls(review, Entries.attach(database, review, as_of.year, stored), stored["policies"][1].levels, as_of)
        plan = new.entries.plan
        if review.has_triangle:
            plan_projection(plan, review)
        plan.extract_date = valued if valued and valued >= as_of else new._end_of_extract()
        new.entries.enter_policies()
        new.entries.join_claims()
        return new

    def _end_of_extract(self) -> date:
        """The day up to which claims, or exposure, that have no dates of their own were counted."""
        plan = self.entries.plan
        if plan.claims_dated:
            return max(self.as_of, self._last_days("claims", "claim_day")["end_of_run"] or self.as_of)
        if not plan.dated or plan.claim_values:
            return self.as_of
        starts = self._last_days("policies", "first_day", with_claims=True)
        if (starts["longest_gap"] or 365) > 2 * triangles.USUAL_LULL and (self.as_of.month, self.as_of.day) != (12, 31):
            raise InputError(
                f"{self.review.place('policies')}: The claims have no dates, and the rows do not show up to when they "
                "were counted. Give the extract's date as `valuation_date`."
            )
        return max(self.as_of, starts["end_of_run"] or self.as_of)

    def early_end(self) -> str | None:
        """Say which table ends too early, if one does: its last gap is twice as long as any before."""
        plan, claims = self.entries.plan, self.review.claims
        columns = {
            "policies": "first_day" if plan.dated else None,
            "claims": "claim_day" if plan.claims_dated else None,
        }
        if claims and claims.has_triangle:
            columns["claims"] = "booked_day" if claims.booked else "reported_day"
        for table, column in columns.items():
            if column and (days := self._last_days(table, column))["last_day"]:
                longest_lull = max(triangles.USUAL_LULL, 2 * (days["longest_gap"] or 365))
                if (self.as_of - days["last_day"]).days > longest_lull:
                    return f"The {table} seem to end on {days['last_day']}"
        return None

    def cells(self, periods: list[tuple[date, date]]) -> pd.DataFrame:
        """The sums by `period` and the factors' codes. Those that are not `is_kept` were set aside."""
        return self.entries.run("monitor/watch.sum_periods", periods=periods).df()

    def known_shares(self, periods: int, months: int) -> dict[str, list[float]]:
        """For each measure and period, the share of the claims that is known by now, from earlier years' seasons.

        Raises `ModelError` where the claims' history does not show that.
        """
        claims = self.review.claims
        if not (claims and claims.has_triangle and claims.date):
            raise ModelError("The claims have no dates of loss and of booking or report.")
        history = sum_claim_history(self.entries, claims, self.as_of, is_peril=False, part_months=months)
        if history.movements.empty:
            raise ModelError("There are no claims.")
        ages, parts_in_year = triangles.Ages(self.as_of), 12 // months
        years = list(range(history.movements["year"].min() + 1, self.as_of.year + 1))  # The first may be cut short.
        if len(years) < 3:
            raise ModelError("The claims go back less than three years.")
        unknown, _ = triangles.unknown_evaluations(history.bookings, claims, ages, years[0])
        shares: dict[str, list[float]] = {measure: [] for measure in CLAIM_MEASURES}
        for measure in CLAIM_MEASURES:
            column = measure if measure in history.movements else "claim_count"

            def triangle(rows: pd.DataFrame, column: str = column) -> pd.DataFrame:
                return triangles.from_movements(rows, column, years, ages, unknown, first_part=True)

            whole_years = triangle(history.movements)
            for periods_back in reversed(range(periods)):
                years_back, part = divmod(periods_back, parts_in_year)
                like_periods = triangle(history.movements[history.movements["part"] == part])
                # Beyond their first year, the parts of a year develop so alike that a thin one may lean on them all.
                patterns = chain_ladder(like_periods, benchmark=whole_years if years_back else None).table["pattern"]
                shares[measure].append(1 / float(patterns.get(self.as_of.year - years_back, 1.0)))
        return shares

    def _last_days(self, table: str, column: str, with_claims: bool = False) -> dict[str, Any]:
        return self.entries.row("monitor/watch.last_days", table=table, column=column, with_claims=with_claims)
