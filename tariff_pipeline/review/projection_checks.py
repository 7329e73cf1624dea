"""Refuse settings of development, trend and on-levelling that the data cannot serve, or that would count twice."""

from tariff_pipeline.review.adjustments import CLAIM_MEASURES, RateChanges
from tariff_pipeline.review.schema import Review
from tariff_pipeline.review.section import KeyProblem

NO_YEARS = "The policies have no years. Give `policies.year`, or `start` and `end`."


def check_time(review: Review) -> None:
    """The checks that hold for the whole book, with or without perils."""
    policies, on_level = review.policies, review.adjustments.on_level
    if policies.valuation_date and not (policies.start or review.estimates_development):
        problem = "This applies only with `start` and `end` dates, or `claims.booked`. Give them, or remove it."
        raise KeyProblem(problem, "policies", "valuation_date")
    if review.claims and review.has_triangle and not policies.has_years:
        raise KeyProblem(NO_YEARS, "claims", "booked" if review.claims.booked else "reported")
    if isinstance(on_level, RateChanges) and not policies.has_years:
        raise KeyProblem(NO_YEARS, "adjustments", "on_level")
    if on_level == "rerate" and ("exposure" not in review.measures or review.published_target == "loss_ratio"):
        problem = (
            "Rerating needs the exposure, and a tariff of premiums for a year of cover. Give the `changes` of rate."
        )
        raise KeyProblem(problem, "adjustments", "on_level")
    if review.perils and not isinstance(on_level, dict) and "premium" not in review.measures:
        raise KeyProblem("This adjustment needs `policies.premium`. Add it, or remove this.", "adjustments", "on_level")


def check_projection(review: Review) -> None:
    """The checks of a review without perils, or of one peril."""
    _check_development(review)
    _check_trend(review)


def _check_development(review: Review) -> None:
    development, keys = review.adjustments.development, ("adjustments", "development")
    for measure in CLAIM_MEASURES:
        for key in ("triangle", "tail", "selected"):
            if not getattr(getattr(development, key), measure):
                continue
            if measure not in review.measures:
                problem = f"The review has no {measure}. Give `claim_count: auto` beside this, if it is for counts."
                raise KeyProblem(problem, *keys, key)
            if not development.is_auto(measure):
                raise KeyProblem(f"This overrules an estimate. Give `{measure}: auto` beside it.", *keys, key)
    estimated = [measure for measure in CLAIM_MEASURES if development.is_auto(measure) and measure in review.measures]
    if not estimated:
        if development.any and not any(map(development.typed_factors, CLAIM_MEASURES)):
            raise KeyProblem("The review has no such claims to develop. Give `auto` for those that it has.", *keys)
        return
    _require_years_of_loss(review, *keys)
    files = [measure for measure in CLAIM_MEASURES if getattr(development.triangle, measure)]
    counts_lack_one = "claim_count" in estimated and "claim_count" not in files
    if not review.has_triangle and (not files or (counts_lack_one and review.published_target == "frequency")):
        raise KeyProblem(
            "Nothing shows how these claims develop. Give `claims.booked` for a ledger or snapshots, "
            "`claims.reported` for dates of report, or a `triangle` file; or give each year's factor.",
            *keys,
        )


def _check_trend(review: Review) -> None:
    trend, keys = review.adjustments.trend, ("adjustments", "trend")
    if review.effective and "years_ahead" in trend.model_fields_set and trend.years_ahead != 1:
        raise KeyProblem(
            "`effective` already says how far the trend runs. Remove one of the two.", *keys, "years_ahead"
        )
    if trend.is_by_parts and (trend.claim_count or trend.claim_amount):
        problem = "This and `frequency`, `severity` or `index` would count the trend twice. Keep one kind."
        raise KeyProblem(problem, *keys, "claim_amount" if trend.claim_amount else "claim_count")
    if trend.index and trend.severity == "auto":
        problem = (
            "The index and an estimate would count inflation twice. Remove this, or give the rate after the index."
        )
        raise KeyProblem(problem, *keys, "severity")
    if trend.any and (trend.is_by_parts or review.effective) and review.controls.get("year", "average") != "average":
        raise KeyProblem(
            "Holding the year at one level and `adjustments.trend` would both allow for the change over the years. "
            "Remove this control, or give it `average`.",
            "controls",
            "year",
        )
    if trend.is_estimated:
        _require_years_of_loss(review, *keys)


def _require_years_of_loss(review: Review, *keys: str) -> None:
    if not review.policies.has_years:
        raise KeyProblem(NO_YEARS, *keys)
    if review.claims and not (review.claims.date or review.claims.year):
        raise KeyProblem("The claims have no year of loss. Give `claims.date`, or `claims.year`.", *keys)
