"""The rate that is taken and the limits on each policy: the check that they hold, and what they leave for later."""

from tariff_models.pacing.pace import LIMIT_TOLERANCE
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.formatting import change, number, percent
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.decision.today import name_of_policies, name_of_prices

NOTABLE_DIFFERENCE = 0.01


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
        today = name_of_prices(context, transition.against)
        sentences.append(f"The selected rate change is {change(transition.overall_change)}, measured from {today}.")
        if (left := transition.change_left) is not None:
            rest = f"which leaves {change(left)} for a later review"
            if left < 0:
                rest = f"so the selected rates are {percent(1 / (1 + left) - 1)} higher than is indicated"
            sentences.append(
                f"For {name_of_policies(context)}, the indication is {change(transition.indicated_change)}, {rest}."
            )
            on_premiums = context.proposal.indication and context.proposal.indication.indicated_change
            if on_premiums and abs(on_premiums - (transition.indicated_change or 0)) > NOTABLE_DIFFERENCE:
                sentences.append(
                    "The indication above is measured from the premiums in the data instead, of all years."
                )
    if spec.policy_change:
        lowest, highest = map(change, spec.policy_change)
        text = f"Each policy's change is limited to between {lowest} and {highest}"
        if transition.unlimited_share:
            share = percent(max(transition.unlimited_share, 0.001))
            text += f", except for the {share} of the book that has no previous rate"
        sentences.append(f"{text}.")
        chosen = context.read("transition/widths").query("is_chosen").iloc[0]
        if chosen["gain_kept"] < 0.995:
            sentences.append(
                f"Within these limits, the tariff achieves {percent(chosen['gain_kept'], 0)} of the gain in accuracy "
                "that the indicated relativities would bring."
            )
    if spec.minimum_rate:
        share, minimum = percent(transition.share_at_minimum), number(spec.minimum_rate)
        sentences.append(f"The minimum rate of {minimum} applies to {share} of the book.")
    return " ".join(sentences)
