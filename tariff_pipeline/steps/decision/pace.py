"""The rate that is taken and the limits on each policy: the check that they hold, and what they leave for later."""

from tariff_models.pacing.pace import LIMIT_TOLERANCE
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.formatting import change, is_blank, number, percent
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import CURRENT_PREMIUM


def check_policy_limits(context: Context) -> Finding:
    """Check each policy's own change, as DuckDB has priced it from the stored tariffs."""
    transition, limits = context.transition, context.review.selection.policy_change
    assert transition and limits
    for comparison in context.rows_of("impact/summary"):
        if comparison["against"] == transition.against:
            lowest, highest = comparison["lowest_change"], comparison["highest_change"]
            holds = lowest > limits[0] - 2 * LIMIT_TOLERANCE and highest < limits[1] + 2 * LIMIT_TOLERANCE
            message = (
                f"The changes of {comparison['policies']:,} policies run from {change(lowest)} to {change(highest)}"
            )
            message += "." if holds else ", which is outside `policy_change`."
            # A refund at other levels than its policy's leaves a difference of prices, which no limit can hold.
            return Finding("policy_change", holds, message, stops=not (holds or context.review.policies.transactions))
    return Finding("policy_change", False, "No policy could be checked against `policy_change`.", stops=True)


def pace_in_words(context: Context) -> str:
    transition, spec = context.transition, context.review.selection
    assert transition
    sentences = []
    if spec.rate_change is not None:
        today = CURRENT_PREMIUM if transition.against == CURRENT_PREMIUM else "the previous tariff"
        sentences.append(f"A change of {change(transition.overall_change)} is taken on {today}.")
        if not is_blank(transition.change_left):
            sentences.append(
                f"For the policies of {context.cells_result.years[-1]}, {change(transition.indicated_change)} is "
                f"indicated, so {change(transition.change_left)} is left for later."
            )
    if spec.policy_change:
        sentences.append(
            f"Every policy changes by between {change(spec.policy_change[0])} and {change(spec.policy_change[1])}."
        )
        if transition.unlimited_share:
            share = percent(max(transition.unlimited_share, 0.001))
            sentences[-1] = f"{sentences[-1][:-1]}, except for {share} of the book that has no previous rate."
        chosen = context.read("transition/widths").query("is_chosen").iloc[0]
        if chosen["gain_kept"] < 0.995:
            sentences.append(f"That closes {percent(chosen['gain_kept'], 0)} of the gap to the indicated tariff.")
    if spec.minimum_rate:
        sentences.append(
            f"{percent(transition.share_at_minimum)} of the book pays the minimum of {number(spec.minimum_rate)}."
        )
    return " ".join(sentences)
