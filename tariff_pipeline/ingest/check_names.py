"""Which checks of the data a review has. Dagster must know them before any row is read."""

from tariff_pipeline.review import Review

PERIL_CHECKS = ("claims_in_no_peril", "claims_in_several_perils", "claims_without_cover")


def data_checks(review: Review) -> list[str]:
    """The checks that this review's columns allow."""
    policies, claims = review.policies, review.claims
    applies = {
        "repeated_keys": claims or policies.key,
        "claims_without_policy": claims,
        "claims_without_exposure": "exposure" in review.measures,
        "amounts_without_counts": not claims and policies.claim_count and policies.claim_amount,
        "levels_by_year": policies.has_years,
        "volume_by_year": policies.has_years,
        "plausible_exposure": policies.exposure and "claim_count" in review.measures,
        "revealing_factors": True,
        "repeated_claims": claims and not claims.id,
        "cancellations": policies.start or isinstance(policies.exposure, str),
        "large_claims": review.target != "frequency" and {"claim_count", "claim_amount"} <= set(review.measures),
    }
    # The other checks would say for each peril what is said of the whole book.
    own = ("claims_without_exposure", "amounts_without_counts", "revealing_factors", "large_claims")
    if review.perils:
        return [name for name, condition in applies.items() if condition and name not in own]
    return [name for name, condition in applies.items() if condition and (name in own or not review.peril)]
