"""What the statements in `sql/cells/` need to know about a review year."""

import math
from datetime import date, timedelta
from typing import Any

from tariff_pipeline.database import Database, literal
from tariff_pipeline.ingest.loaded import Loaded, owner_of
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.review import Review

UNITS_IN_A_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}


def plan(database: Database, review: Review, year: int, loaded: dict[str, Loaded]) -> dict[str, Any]:
    """The values of the templates. `policy_values` and `claim_values` give each sum's SQL for one row."""
    policies, claims = review.policies, review.claims
    largest: dict[str, float] = {"exposure": 1000.0, "claim_count": 1.0}
    for table, own in loaded.items():
        largest |= database.row("cells/largest", table=table, numbers=own.numbers)
    policy_values = {key: key for key in loaded["policies"].numbers}
    if policies.exposure is not None:
        per_year = UNITS_IN_A_YEAR[policies.exposure_unit]
        given: str = "exposure"
        if isinstance(policies.exposure, float):
            given, largest["exposure"] = literal(policies.exposure), policies.exposure
        policy_values["exposure"] = given if per_year == 1 else f"{given} / {per_year}"
    claim_values = (
        {"claim_count": "1.0::DOUBLE"} | {key: key for key in loaded["claims"].numbers} if "claims" in loaded else {}
    )
    if cap := (claims or policies).cap:
        # A policy row holds the sum of its claims, so it may hold the cap once for each.
        times = " * greatest(claim_count, 1)" if "claim_count" in policy_values else ""
        # Credits are capped too, or a large claim and its reversal would leave a large credit.
        excess = f"sign(claim_amount) * greatest(abs(claim_amount) - {literal(cap)}{times}, 0)"
        (claim_values or policy_values)["excess"] = excess
        largest["excess"] = largest["claim_amount"]

    first_year = year - review.experience_years + 1
    earned_until = policies.valuation_date + timedelta(1) if policies.valuation_date else date.max
    weight = "premium" if review.target == "loss_ratio" else "exposure"
    return {
        "Status": Status,
        "files": [own.files for own in loaded.values()],
        "factors": [f"f{i}" for i in range(len(review.factors))],
        "rows": loaded["policies"].rows,
        "combinations": math.prod(map(len, loaded["policies"].levels.values())),
        "transactions": policies.transactions,
        "cancellable": bool(policies.cancelled),
        "numbers": loaded["policies"].numbers,
        "policy_values": policy_values,
        "claim_values": claim_values,
        "sums": [*review.measures, *(["excess"] if cap else [])],
        "types": {key: _decimal_type(size) for key, size in largest.items()},
        "weight": weight if weight in review.measures else None,
        "owners": [*map(owner_of, review.perils)],
        "splits_policies": _splits_policies(review),
        "keyed": bool(claims or policies.key),
        "has_years": policies.has_years,
        "first_year": first_year,
        "last_year": year,
        "dated": bool(policies.start),
        "end_inclusive": loaded["policies"].end_inclusive,
        "valuation_date": policies.valuation_date,
        "earned_until": earned_until,
        "periods": _periods(first_year, year, earned_until),
        "timed": bool(claims and (claims.date or claims.year) and policies.has_years),
        # Such a claim is shared over its policy's years, so holding out a year would hold out only part of it.
        "claims_span_years": not (claims.date or claims.year) if claims else bool(policies.start),
        "claims_merged": bool(claims and claims.id),
        "claims_dated": bool(claims and claims.date),
        "ignore_nil_claims": bool(claims and claims.nil_claims == "ignore"),
    }


def _splits_policies(review: Review) -> bool:
    """Whether a row of a book with perils may be one cover of its policy, or a change to one."""
    policies, perils = review.policies, review.perils.values()
    by_cover = (review.claims or policies.key) and all(own.covered for own in perils)
    return bool(perils and (by_cover or (policies.transactions and policies.start)))


def _decimal_type(largest: float) -> str:
    """Fifteen digits of the largest value, which is what a double holds exactly, and never fewer than 6 decimals."""
    whole_digits = math.floor(math.log10(largest)) + 1 if largest > 0 else 1
    decimals = min(max(15 - whole_digits, 6), 30)
    return f"DECIMAL({18 if whole_digits + decimals < 18 and decimals < 18 else 38}, {decimals})"


def _periods(first: int, last: int, earned_until: date) -> list[tuple[int | None, date, date, Status | None]]:
    """All of time, cut into the review's years, what lies outside them, and what is not yet earned."""
    periods: list[tuple[int | None, date, date, Status | None]] = [
        (None, date.min, date(first, 1, 1), Status.OUTSIDE),
        *((year, date(year, 1, 1), date(year + 1, 1, 1), None) for year in range(first, last + 1)),
        (None, date(last + 1, 1, 1), date.max, Status.OUTSIDE),
    ]
    periods = [(year, start, min(stop, earned_until), status) for year, start, stop, status in periods]
    periods.append((None, earned_until, date.max, Status.UNEARNED))
    return [period for period in periods if period[1] < period[2]]
