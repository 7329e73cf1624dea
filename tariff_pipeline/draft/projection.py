"""What brings the experience to the year ahead: development, trend and today's rate level."""

from dataclasses import dataclass, field

import pandas as pd

from tariff_models.arrays import Floats
from tariff_pipeline.draft.claim_rows import has_positions
from tariff_pipeline.draft.cover_dates import usual_term
from tariff_pipeline.draft.experience import Experience
from tariff_pipeline.draft.factors import ProposedFactor
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.rate_changes import find_on_level

FEWEST_YEARS = 3
MONTHS_TO_PREPARE = 6


@dataclass
class Projection:
    """The keys `effective` and `adjustments`. The `remark` says why claims are not developed, if they are not."""

    effective: Setting | None = None
    adjustments: dict[str, Setting] = field(default_factory=dict)
    remark: str = ""


def drop_unusable_dates(claims: Section, policies: Section) -> None:
    """Take back the dates of booking and of report, unless both the losses and the cover have calendar years."""
    is_dated, is_fiscal = "start" in policies.settings, policies.settings.get("year_starts", Setting(1)).value > 1
    if claims.column_for("date", "year") and (is_dated or policies.years is not None) and not is_fiscal:
        return
    if has_positions(claims) and "booked" in claims.settings:
        claims.ask(
            "Of which calendar years is the experience? Claims that are restated need `claims.date` or `claims.year`, "
            "and `policies.year` or `start` and `end`."
        )
        return
    claims.take_back("booked")
    claims.take_back("reported")
    if not is_dated:
        policies.take_back("valuation_date")


def settle_projection(
    policies: Section,
    claims: Section | None,
    factors: list[ProposedFactor],
    exposure: Floats,
    experience: Experience | None,
) -> Projection:
    """Propose each adjustment that the data allows."""
    projection, years = Projection(), experience.years if experience else 0
    claim_keys = set(claims.settings) if claims else set()
    if not claim_keys & {"booked", "reported"}:
        remedy = "a `triangle` or factors in `adjustments.development`"
        if not experience:
            remedy = f"`policies.year`, and {remedy}"
        elif claims:
            remedy = f"`claims.booked` or `claims.reported` with `development: auto`, or {remedy}"
        projection.remark = f"The claims are taken as fully developed. To develop them, give {remedy}."
    elif years < FEWEST_YEARS:
        projection.remark = (
            f"The claims are taken as fully developed: an estimate needs {FEWEST_YEARS} years. To develop them, give a "
            "`triangle` or factors in `adjustments.development`."
        )
    else:
        shown = "how the claims grow" if "booked" in claim_keys else "late claims, but not how known ones grow"
        projection.adjustments["development"] = Setting("auto", f"the dates of {years} years show {shown}")
    if not experience:
        return projection

    year = policies.column_for("year")
    counts_periods = year and year.dates is None and not year.holds_periods
    if years >= FEWEST_YEARS and not counts_periods and (not claims or claim_keys & {"date", "year"}):
        projection.adjustments["trend"] = Setting("auto", f"{years} years show how frequency and cost change")
        projection.effective = _effective(policies, experience)
    premium = policies.column_for("premium")
    if premium and (on_level := find_on_level(policies, factors, premium.filled, exposure)):
        projection.adjustments["on_level"] = on_level
    return projection


def _effective(policies: Section, experience: Experience) -> Setting:
    first_day = (pd.Period(experience.last_day, "M") + MONTHS_TO_PREPARE + 1).start_time.date()
    reason = "half a year after the experience ends. Give the day on which the new rates start"
    term = usual_term(policies)
    return Setting({"from": first_day.isoformat()} | ({} if term == 12 else {"term": term}), reason)
