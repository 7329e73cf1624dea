"""Look for signs that the review file reads the extract wrongly. These checks warn, and name the setting."""

import numpy as np
import pandas as pd

from tariff_models.errors import listed
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.check_names import data_checks
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.restated_rows import check_restated_rows
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.review import Review

MOST_YEARS_OF_A_POLICY = 4
MOST_CLAIMS_A_YEAR = 30
LOWEST_USUAL_FREQUENCY = 0.03
FEWEST_CLAIMS_TO_COMPARE = 100
TINY = 1e-300  # Stands in for a divisor of zero.


def check_settings(entries: Entries, review: Review, cells: pd.DataFrame, loaded: dict[str, Loaded]) -> list[Finding]:
    """Run those of this module's checks that the review has."""
    names, findings = data_checks(review), []
    if "plausible_exposure" in names:
        findings.append(_finding("plausible_exposure", _implausible_exposure(entries, review, cells), share=1.0))
    if "revealing_factors" in names:
        findings.append(_finding("revealing_factors", _revealing_factors(review, cells), share=1.0))
    if "repeated_claims" in names:
        claims = loaded["claims"]
        findings.append(
            _tied_positions(claims, cells) if entries.plan.claims_merged else _repeated_claims(entries, claims)
        )
    if "restated_rows" in names:
        findings.append(check_restated_rows(entries, review, loaded))
    if "claim_years" in names:
        findings.append(_finding("claim_years", _joined_on_another_year(review, loaded["claims"])))
    if "cancellations" in names:
        findings.append(_cancellations(entries, loaded["policies"]))
    return findings


def looks_like_outcome(weight: np.ndarray, claims: np.ndarray) -> bool:
    """Whether a factor looks like an outcome of the claim: levels with much of the weight have next to no claims.

    `weight` and `claims` have the sum and the count for each level.
    """
    expected = weight * claims.sum() / max(weight.sum(), TINY)
    nearly_claim_free = (expected >= 10) & (claims < 0.02 * expected)
    return bool(weight[nearly_claim_free].sum() > 0.25 * weight.sum())


def _finding(name: str, problem: str | None, share: float | None = None) -> Finding:
    return Finding(name, passed=not problem, message=problem or "None found.", share=share)


def _implausible_exposure(entries: Entries, review: Review, cells: pd.DataFrame) -> str | None:
    """Say so if the exposure seems to be in the wrong unit, or to be no exposure at all."""
    rows, exposure, claims = cells[["rows", "exposure", "claim_count"]].sum()
    remedy = "Check `policies.exposure` and `exposure_unit`."
    if claims > MOST_CLAIMS_A_YEAR * exposure:
        return f"The exposure is implausible: there are {claims / (exposure or 1):,.0f} claims to a year. {remedy}"
    if exposure <= 1.1 * rows:
        return None

    halves = entries.rows("checks/settings.claims_by_exposure", mean=float(exposure / rows))
    short, long = halves[0], halves[-1]
    # Days or months are bounded, while among rows that are cells a few are far larger than the rest.
    look_like_policies = long["exposure"] / long["rows"] < 2.5 * exposure / rows and claims < rows
    if look_like_policies and exposure > MOST_YEARS_OF_A_POLICY * rows and claims < LOWEST_USUAL_FREQUENCY * exposure:
        return (
            f"The exposure is implausible: the rows look like single policies, but have {exposure / rows:,.1f} years "
            f"each. {remedy}"
        )

    def long_over_short(measure: str) -> float:
        return float(long[measure] / long["rows"] / (short[measure] / short["rows"] or TINY))

    if not review.claims and min(short["claims"], long["claims"]) >= FEWEST_CLAIMS_TO_COMPARE:
        exposure_ratio, claims_ratio = long_over_short("exposure"), long_over_short("claims")
        if exposure_ratio > 2 and claims_ratio < exposure_ratio**0.25:
            return (
                f"The exposure is implausible: rows with {exposure_ratio:.1f} times as much have only "
                f"{claims_ratio:.1f} times the claims. It may be an age. {remedy}"
            )
    return None


def _revealing_factors(review: Review, cells: pd.DataFrame) -> str | None:
    claims = cells["claim_count"] if "claim_count" in cells else cells["claim_amount"] != 0
    weight = cells[next(name for name in ("exposure", "premium", "rows") if name in cells)]
    revealing = []
    for name in review.factors:
        codes = cells[name].cat.codes
        if looks_like_outcome(np.bincount(codes, weight), np.bincount(codes, claims)):
            revealing.append(name)
    if not revealing:
        return None
    return (
        f"{listed(revealing)} gives the claims away: much of the book, by that factor, has almost none. If it "
        "describes the outcome, it is not known when a policy is priced; remove it from `factors`."
    )


def _joined_on_another_year(review: Review, claims: Loaded) -> str | None:
    """Say so if the claims have the policies' column of years, and yet join by their date."""
    column = next(
        (name for name in claims.other_times if header_key(name) == header_key(review.policies.year or "")), None
    )
    if not column:
        return None
    return (
        f"The claims join their policies by the year of their date, though they have a column {column!r} too. If the "
        f"policies' years are underwriting years, some claims go to the renewal: give `claims.year: {column}` instead."
    )


def _tied_positions(claims: Loaded, cells: pd.DataFrame) -> Finding:
    """Warn of positions that may be the parts of a claim, of which only the last was counted."""
    if not claims.tied_positions:
        return _finding("repeated_claims", None)
    problem = (
        f"{claims.tied_positions:,} rows of {claims.tied_amount:,.0f} were left out for a later line of the same "
        "claim, file and day. If they are parts of the claim, add the column that tells them apart to "
        "`claims.id`; if they are of different days, give `claims.booked`."
    )
    return _finding("repeated_claims", problem, share=claims.tied_amount / (cells["claim_amount"].sum() or 1))


def _repeated_claims(entries: Entries, claims: Loaded) -> Finding:
    """Warn of rows that seem to be one claim. Where the claims have numbers, only those can tell."""
    remedy = "Each row counts as a claim. If the rows are payments, or the extracts overlap, name the claim number"
    if column := claims.unnamed_claim_number:
        repeats = entries.row("checks/settings.repeated_claim_numbers")["rows"]
        problem = f"claim rows repeat a number in {column!r}. {remedy}: `claims.id: {column}`."
    else:
        repeats = entries.row("checks/settings.repeated_claim_rows")["rows"]
        repeated = "policy and date" if entries.plan.claims_dated else "whole row"
        problem = f"claim rows repeat another's {repeated}. {remedy} in `claims.id`."
    if not repeats:
        return _finding("repeated_claims", None)
    return _finding("repeated_claims", f"{repeats:,} {problem}", share=repeats / claims.rows)


def _cancellations(entries: Entries, policies: Loaded) -> Finding:
    """Warn of cancellations that the review ignores: as negative rows, or in a column that it does not name."""
    plan = entries.plan
    measure = "premium" if plan.dated else "exposure"
    negative_rows = 0
    if not plan.transactions and measure in policies.numbers:
        negative_rows = entries.row("checks/settings.negative_rows", measure=measure)["rows"]
    if negative_rows:
        effect = "are set aside, while the rows that they reverse stay"
        if plan.dated:
            effect = "add their days to the exposure"
        problem = (
            f"{negative_rows:,} policy rows have negative {measure}, and {effect}. "
            "If they are cancellations, set `policies.transactions: true`."
        )
        return _finding("cancellations", problem, share=negative_rows / policies.rows)
    if column := policies.unnamed_cancellation:
        problem = (
            f"The policies have a column {column!r}, but each counts to its end date. If that column holds "
            f"the day of cancellation, set `policies.cancelled: {column}`."
        )
        return _finding("cancellations", problem)
    return _finding("cancellations", None)
