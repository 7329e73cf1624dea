"""Signs that the review file reads the extract wrongly. They warn, and name the setting."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.errors import listed
from tariff_pipeline.database import Database
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.check_names import data_checks
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.review import Review

MOST_YEARS_OF_A_POLICY, MOST_CLAIMS_A_YEAR = 4, 30


Doubt = tuple[str | None, float | None]  # The message, and the share of the book in question.


def suspicions(
    database: Database, plan: dict[str, Any], review: Review, cells: pd.DataFrame, loaded: dict[str, Loaded]
) -> list[Finding]:
    checks: dict[str, Callable[[], Doubt]] = {
        "plausible_exposure": lambda: (_exposure(database, plan, review, cells), 1.0),
        "revealing_factors": lambda: (_revealing(review, cells), 1.0),
        "repeated_claims": lambda: _repeated_claims(database, plan, loaded["claims"]),
        "cancellations": lambda: _cancellations(database, plan, loaded["policies"]),
    }
    found = {name: check() for name, check in checks.items() if name in data_checks(review)}
    return [Finding(name, not text, text or "None found.", share=share) for name, (text, share) in found.items()]


def gives_claims_away(weight: np.ndarray, claims: np.ndarray) -> bool:
    """Whether levels with much of the weight have next to none of the claims. `claims` counts them for each level."""
    expected = weight * claims.sum() / max(weight.sum(), 1e-300)
    empty = (expected >= 10) & (claims < 0.02 * expected)
    return bool(weight[empty].sum() > 0.25 * weight.sum())


def _exposure(database: Database, plan: dict[str, Any], review: Review, cells: pd.DataFrame) -> str | None:
    rows, exposure, claims = cells[["rows", "exposure", "claim_count"]].sum()
    remedy = "Check `policies.exposure` and `exposure_unit`."
    if claims > MOST_CLAIMS_A_YEAR * exposure:
        return f"The exposure is implausible: there are {claims / (exposure or 1):,.0f} claims to a year. {remedy}"
    if exposure <= 1.1 * rows:
        return None
    sizes = database.rows("checks/claims_by_exposure", mean=float(exposure / rows), **plan)
    short, long = sizes[0], sizes[-1]
    # Days or months are bounded, while a few cells are far larger than the rest.
    alike = long["exposure"] / long["rows"] < 2.5 * exposure / rows
    if alike and claims < rows and exposure > MOST_YEARS_OF_A_POLICY * rows and claims < 0.03 * exposure:
        return (
            f"The exposure is implausible: the rows look like single policies, but have {exposure / rows:,.1f} years "
            f"each. {remedy}"
        )
    if not review.claims and min(short["claims"], long["claims"]) >= 100:
        longer, more = (
            long[key] / long["rows"] / (short[key] / short["rows"] or 1e-300) for key in ("exposure", "claims")
        )
        if longer > 2 and more < longer**0.25:
            return (
                f"The exposure is implausible: rows with {longer:.1f} times as much have only {more:.1f} times "
                f"the claims. It may be an age. {remedy}"
            )
    return None


def _revealing(review: Review, cells: pd.DataFrame) -> str | None:
    claims = cells["claim_count"] if "claim_count" in cells else cells["claim_amount"] != 0
    weight = cells[next(name for name in ("exposure", "premium", "rows") if name in cells)]
    names = [
        name
        for name in review.factors
        if gives_claims_away(*(np.bincount(cells[name].cat.codes, own) for own in (weight, claims)))
    ]
    return (
        f"{listed(names)} gives the claims away: much of the book, by that factor, has almost none. If it describes "
        "the outcome, it is not known when a policy is priced; remove it from `factors`."
        if names
        else None
    )


def _repeated_claims(database: Database, plan: dict[str, Any], claims: Loaded) -> Doubt:
    found = database.row("checks/repeated_claims", numbered=bool(claims.unnamed), **plan)
    remedy = "Each row counts as a claim. If the rows are payments, or the extracts overlap, name the claim number"
    if found["numbers"]:
        repeats = f"{found['numbers']:,} claim rows repeat a number in {claims.unnamed!r}"
        return f"{repeats}. {remedy}: `claims.id: {claims.unnamed}`.", found["numbers"] / claims.rows
    if found["rows"]:
        what = "policy and date" if plan["claims_dated"] else "whole row"
        repeats = f"{found['rows']:,} claim rows repeat another's {what}"
        return f"{repeats}. {remedy} in `claims.id`.", found["rows"] / claims.rows
    return None, None


def _cancellations(database: Database, plan: dict[str, Any], policies: Loaded) -> Doubt:
    sign = "premium" if plan["dated"] else "exposure"
    if (
        not plan["transactions"]
        and sign in policies.numbers
        and (rows := database.row("checks/reversals", sign=sign)["rows"])
    ):
        fate = (
            "add their days to the exposure"
            if plan["dated"]
            else "are set aside, while the rows that they reverse stay"
        )
        remedy = "If they are cancellations, set `policies.transactions: true`."
        return f"{rows:,} policy rows have negative {sign}, and {fate}. {remedy}", rows / policies.rows
    if policies.unnamed:
        return (
            f"The policies have a column {policies.unnamed!r}, but each counts to its end date. If that column holds "
            f"the day of cancellation, set `policies.cancelled: {policies.unnamed}`."
        ), None
    return None, None
