"""Which checks of the data a review has. Dagster must know them before any row is read."""

from tariff_pipeline.review import Review

PERIL_CHECKS = ("claims_in_no_peril", "claims_in_several_perils", "claims_without_cover")
BLOCKING_PERIL_CHECKS = ("claims_in_several_perils",)
WARNING_PERIL_CHECKS = tuple(name for name in PERIL_CHECKS if name not in BLOCKING_PERIL_CHECKS)

# Where these fail, the proposal says so before anything else.
CAVEAT_CHECKS = ("restated_rows", *PERIL_CHECKS)

# In a review with perils, these are made for each peril, and all others once for the whole book.
CHECKS_OF_EACH_PERIL = ("claims_without_exposure", "amounts_without_counts", "revealing_factors", "large_claims")


def data_checks(review: Review) -> list[str]:
    """The names of the checks that this review's columns allow."""
    policies, claims = review.policies, review.claims
    conditions = {
        "repeated_keys": claims or policies.key,
        "claims_without_policy": claims,
        "claims_without_exposure": "exposure" in review.measures,
        "amounts_without_counts": not claims and policies.claim_count and policies.claim_amount,
        "levels_by_year": policies.has_years,
        "volume_by_year": policies.has_years,
        "break_in_time": claims and claims.date and policies.year_starts in (None, 1),
        "plausible_exposure": policies.exposure and "claim_count" in review.measures,
        "revealing_factors": True,
        "repeated_claims": claims and (not claims.id or claims.rows == "positions"),
        "restated_rows": claims.may_restate if claims else not policies.transactions,
        "claim_years": claims and claims.date and policies.year,
        "cancellations": policies.start or isinstance(policies.exposure, str),
        "large_claims": review.target != "frequency" and {"claim_count", "claim_amount"} <= set(review.measures),
    }
    possible = [name for name, condition in conditions.items() if condition]
    if review.perils:
        return [name for name in possible if name not in CHECKS_OF_EACH_PERIL]
    if review.peril:
        return [name for name in possible if name in CHECKS_OF_EACH_PERIL]
    return possible
