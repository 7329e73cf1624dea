"""What the statements in `sql/cells/`, `sql/checks/` and `sql/impact/` need to know about a review year."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

from tariff_pipeline.database import Database, literal
from tariff_pipeline.ingest.loaded import Loaded, column_prefix
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.review import Review

UNITS_IN_A_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}
MOST_YEARS_BETWEEN_DATES = 1000.0
YEARS_OF_HISTORY = 10  # Development and trend look back so far, even where the experience is shorter.

# Sums beside the measures.
ON_LEVEL_PREMIUM = "on_level_premium"  # At today's rates, where that is known row by row.
UNRATED_PREMIUM = "unrated_premium"  # Of the rows that the tariff in force cannot rate.
TIMED_EXPOSURE = "timed_exposure"  # Exposure times how far into its year it lies.


class Period(NamedTuple):
    """The days from `start` up to `stop`. They have a `year` if they are summed by it, and a `status` if left out."""

    start: date
    stop: date
    year: int | None = None
    status: Status | None = None


@dataclass
class Plan:
    """The templates know this as `plan`."""

    # The stored rows.
    files: list[list[str]]  # Those of the policies, and then those of the claims.
    factors: list[str]  # The columns that make a cell.
    numbers: list[str]  # The policies' columns that hold measures.
    keyed: bool
    transactions: bool
    has_pieces: bool  # Whether rows have a `cover` and a `piece`; see sql/load/policy_ledger.sql.
    names_risk: bool
    peril_prefixes: list[str]  # The prefix of each peril's columns.
    splits_policies: bool  # Whether a row may be only one cover of its policy, or a change to one.

    # What is summed.
    measures: list[str]
    weight: str | None
    capped: bool
    policy_values: dict[str, str]  # For each sum, its SQL for one row.
    claim_values: dict[str, str]  # The same; empty without a table of claims.
    types: dict[str, str]  # For each sum, its decimal type.

    # Time.
    first_year: int
    last_year: int
    first_year_of_history: int  # Development and trend also use the years from this one to `first_year`.
    has_years: bool  # Whether the policies have years or dates.
    has_parts_of_years: bool
    dated: bool  # Whether they have dates, by which they are earned.
    end_inclusive: bool
    cancellable: bool
    valuation_date: date | None

    # The table of claims.
    joins_by_time: bool  # Whether a claim finds its policy by its year or date, besides the key.
    claims_dated: bool
    claims_merged: bool
    ignore_nil_claims: bool

    is_projected: bool = False  # Whether the sums serve development and trend too.
    rerated: bool = False  # Whether each policy row has its rate by the tariff in force, as `old`.
    extract_date: date | None = None  # Up to when the extract has claims, if that is after the valuation date.
    folds: int = 0  # How many the policies are drawn into; 0 where a year is held out.

    @property
    def sums(self) -> list[str]:
        """The measures, and what the adjustments need beside them."""
        needed = {
            "above_cap": self.capped,
            ON_LEVEL_PREMIUM: self.rerated or ON_LEVEL_PREMIUM in self.policy_values,
            UNRATED_PREMIUM: self.rerated,
            TIMED_EXPOSURE: self.is_projected and self.dated,
        }
        return [*self.measures, *(name for name, is_needed in needed.items() if is_needed)]

    @property
    def claim_measures(self) -> list[str]:
        return [measure for measure in self.measures if measure.startswith("claim")]

    @property
    def entries_with_claims(self) -> str:
        return "claim_entries" if self.claim_values else "policy_entries"

    @property
    def is_dated_ledger(self) -> bool:
        return self.transactions and self.dated

    @property
    def joins_by_day(self) -> bool:
        return self.joins_by_time and self.dated and self.claims_dated

    @property
    def time_columns(self) -> list[str]:
        if self.dated:
            return ["first_day", "last_day"]
        return ["year"] if self.has_years else []

    @property
    def earned_until(self) -> date:
        """The first day that is not yet earned."""
        return self.valuation_date + timedelta(days=1) if self.valuation_date else date.max

    @property
    def claims_until(self) -> date:
        """The first day whose claims the extract lacks."""
        return self.extract_date + timedelta(days=1) if self.extract_date else self.earned_until

    @property
    def periods(self) -> list[Period]:
        """All of time, cut into the review's years, what lies outside them, and what is not yet earned."""
        years = range(self.first_year, self.last_year + 1)
        history = range(self.first_year_of_history, self.first_year)
        calendar = [
            Period(date.min, date(self.first_year_of_history, 1, 1), status=Status.OUTSIDE),
            *(Period(date(year, 1, 1), date(year + 1, 1, 1), year=year, status=Status.OUTSIDE) for year in history),
            *(Period(date(year, 1, 1), date(year + 1, 1, 1), year=year) for year in years),
            Period(date(self.last_year + 1, 1, 1), date.max, status=Status.OUTSIDE),
        ]
        periods = [period._replace(stop=min(period.stop, self.earned_until)) for period in calendar]
        periods.append(Period(self.earned_until, date.max, status=Status.UNEARNED))
        return [period for period in periods if period.start < period.stop]


def make_plan(database: Database, review: Review, year: int, loaded: dict[str, Loaded]) -> Plan:
    """Work out the plan of a review year, for the `loaded` tables that are attached to the database."""
    policies, claims = review.policies, review.claims
    cap = (claims or policies).cap
    policy_values, claim_values = _row_values(review, loaded)
    weight = "premium" if review.target == "loss_ratio" else "exposure"
    return Plan(
        files=[table.files for table in loaded.values()],
        factors=[f"f{i}" for i in range(len(review.factors))],
        numbers=loaded["policies"].numbers,
        keyed=bool(claims or policies.key),
        transactions=policies.transactions,
        has_pieces=policies.has_pieces,
        names_risk=bool(policies.risk),
        peril_prefixes=[column_prefix(name) for name in review.perils],
        splits_policies=_splits_policies(review),
        measures=review.measures,
        weight=weight if weight in review.measures else None,
        capped=bool(cap),
        policy_values=policy_values,
        claim_values=claim_values,
        types=_decimal_types(database, review, loaded),
        first_year=year - review.experience_years + 1,
        last_year=year,
        first_year_of_history=year - review.experience_years + 1,
        has_years=policies.has_years,
        has_parts_of_years=loaded["policies"].has_parts_of_years,
        dated=bool(policies.start),
        end_inclusive=loaded["policies"].end_inclusive,
        cancellable=bool(policies.cancelled),
        valuation_date=policies.valuation_in(year),
        joins_by_time=bool(claims and (claims.date or claims.year) and policies.has_years),
        claims_dated=bool(claims and claims.date),
        claims_merged=bool(claims and claims.id),
        ignore_nil_claims=bool(claims and claims.nil_claims == "ignore"),
    )


def plan_projection(plan: Plan, review: Review) -> None:
    """Add the earlier years and the further sums that development, trend and on-levelling need."""
    plan.is_projected = True
    if plan.has_years:
        plan.first_year_of_history = min(plan.first_year, plan.last_year - YEARS_OF_HISTORY + 1)
    plan.rerated = review.adjustments.on_level == "rerate"
    if plan.dated and (changes := review.rate_changes(plan.last_year)):
        plan.policy_values[ON_LEVEL_PREMIUM] = f"premium * {on_level_by_start(changes)}"
        plan.types[ON_LEVEL_PREMIUM] = plan.types["premium"]


def on_level_by_start(changes: Mapping[date, float]) -> str:
    """Return the SQL of the factor that brings a dated policy's premium to the rates after the last change."""
    days = sorted(changes)
    branches = [
        f"WHEN priced_on < {literal(day)}::DATE THEN {literal(math.prod(1 + changes[later] for later in days[i:]))}"
        for i, day in enumerate(days)
    ]
    return f"CASE {' '.join(branches)} ELSE 1 END"


def _row_values(review: Review, loaded: dict[str, Loaded]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the SQL of each sum for one row of the policies, and for one of the claims."""
    policies = review.policies
    policy_values = {key: key for key in loaded["policies"].numbers}
    if policies.exposure is not None:
        exposure = literal(policies.exposure) if isinstance(policies.exposure, float) else "exposure"
        per_year = UNITS_IN_A_YEAR[policies.exposure_unit]
        policy_values["exposure"] = exposure if per_year == 1 else f"{exposure} / {per_year}"
        if policies.has_pieces:
            policy_values["exposure"] += " * cover"
    claim_values = {}
    if "claims" in loaded:
        claim_values = {"claim_count": "1.0::DOUBLE"} | {key: key for key in loaded["claims"].numbers}
    if cap := (review.claims or policies).cap:
        # A policy row holds the sum of its claims, so it may hold the cap once for each.
        limit = f"{literal(cap)} * greatest(claim_count, 1)" if "claim_count" in policy_values else literal(cap)
        # Credits are capped too, or a large claim and its reversal would leave a large credit.
        (claim_values or policy_values)["above_cap"] = f"sign(claim_amount) * greatest(abs(claim_amount) - {limit}, 0)"
    return policy_values, claim_values


def _decimal_types(database: Database, review: Review, loaded: dict[str, Loaded]) -> dict[str, str]:
    """Return the type that each sum is made in, from its largest value."""
    largest = {"exposure": MOST_YEARS_BETWEEN_DATES, "claim_count": 1.0}  # Unless a column gives them.
    for name, table in loaded.items():
        if table.numbers:
            largest |= database.row("cells/stored.largest", table=name, numbers=table.numbers)
    if isinstance(review.policies.exposure, float):
        largest["exposure"] = review.policies.exposure
    if (review.claims or review.policies).cap:
        largest["above_cap"] = largest["claim_amount"]
    return {key: _decimal_type(size) for key, size in largest.items()}


def _decimal_type(largest: float) -> str:
    """Keep fifteen digits of the largest value, which a double holds exactly, and never fewer than 6 decimals."""
    whole_digits = math.floor(math.log10(largest)) + 1 if largest > 0 else 1
    decimals = min(max(15 - whole_digits, 6), 30)
    fits_64_bits = whole_digits + decimals < 18 and decimals < 18
    return f"DECIMAL({18 if fits_64_bits else 38}, {decimals})"


def _splits_policies(review: Review) -> bool:
    if not review.perils:
        return False
    policies = review.policies
    has_row_per_cover = (review.claims or policies.key) and all(peril.covered for peril in review.perils.values())
    return bool(has_row_per_cover or policies.is_dated_ledger)
