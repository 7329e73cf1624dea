"""What a committee is asked to decide, in plain words. The console and the report both begin with it."""

import math
from collections import Counter
from collections.abc import Callable

import pandas as pd

from tariff_models.estimation.results import Z_95
from tariff_models.targets import MEASURES
from tariff_pipeline.engine.context import Row
from tariff_pipeline.formatting import change, counted, is_blank, number, percent, words
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.published.portfolio import Portfolio
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.decision.cost_level import cost_level_in_words
from tariff_pipeline.steps.decision.double_lift import previous_saw_held_out
from tariff_pipeline.steps.decision.pace import pace_in_words
from tariff_pipeline.steps.decision.worries import beats_a_flat_rate, find_worries, published_models, yearly_cost
from tariff_pipeline.steps.results import CURRENT_PREMIUM, Decision, Indication, PerilSummary
from tariff_pipeline.steps.selection.rate_level import relative_variance

UNITS = {
    "pure_premium": "for a year of cover",
    "frequency": "claims in a year of cover",
    "severity": "for a claim",
    "loss_ratio": "for each unit of premium",
}
VERDICTS = {"better": "clearly better", "worse": "clearly worse", "alike": "about as well"}
HEADLINES = {"loss_ratio", "permissible_loss_ratio", "indicated_change"}


def write_decision(context: Context, portfolio: Portfolio) -> None:
    record, indication = context.record, context.proposal.indication
    worries, drivers = find_worries(context), _drivers(context)
    comparisons = [_against_today(context, comparison) for comparison in context.rows_of("impact/summary")]
    answers = {
        "Rate level": f"{cost_level_in_words(context)} {_rate_level(indication)}",
        **({"Pace": pace_in_words(context)} if context.transition else {}),
        "Proposed tariff": _proposal(context, factor_count=len(drivers)),
        "Against today": " ".join(comparisons) or "There is no current premium or previous tariff to compare with.",
        **_proof_of_manual(context),
        "How sure": " ".join(_confidence(context)),
    }
    Decision(
        answers=answers,
        worries=worries,
        drivers=drivers,
        perils=_peril_summaries(context),
        portfolio_columns=portfolio.columns,
    ).store(record)
    if indication:
        record.figures |= indication.model_dump(include=HEADLINES)
    record.figures |= context.cells_result.totals
    table = pd.DataFrame([worry.model_dump() for worry in worries], columns=["text", "amount"])
    context.write("worries", table.astype({"text": "str", "amount": float}))


def _rate_level(indication: Indication | None) -> str:
    if indication is None or is_blank(indication.loss_ratio):
        return "The level cannot be judged, since that needs both premium and claim amounts."
    taken = f"Claims take {percent(indication.loss_ratio)} of the premium"
    if is_blank(indication.indicated_change):
        interval = _interval(indication.loss_ratio_lower, indication.loss_ratio_upper, percent)
        return f"{taken}{interval}. Give `selection.loadings` for an indicated change."
    if indication.fixed_expense_ratio:
        taken += f" and fixed expenses {percent(indication.fixed_expense_ratio)}"
    interval = _interval(indication.indicated_change_lower, indication.indicated_change_upper, change)
    return (
        f"A change of {change(indication.indicated_change)} is indicated{interval}. "
        f"{taken}, where {percent(indication.permissible_loss_ratio)} is permissible."
    )


def _interval(lower: float | None, upper: float | None, formatted: Callable[[float | None], str]) -> str:
    return "" if is_blank(lower) else f" (95%: {formatted(lower)} to {formatted(upper)})"


def _proposal(context: Context, factor_count: int) -> str:
    proposal = context.proposal
    text = f"On average {number(proposal.average_rate)} {UNITS[proposal.target]}"
    if context.has_loadings:
        text += " with loadings"
    elif proposal.target != "frequency" and not context.rates_are_premiums:
        text += " before loadings"
    text += f", by {counted(factor_count, 'factor')}"
    if context.review.perils:
        return f"{text} and {counted(len(context.by_peril), 'peril')}."
    return f"{text}. The model is {proposal.model}, because {proposal.reason}."


def _against_today(context: Context, comparison: Row) -> str:
    """One row of `impact/summary` in words."""
    overall = comparison["overall_change"]
    is_premium = comparison["against"] == CURRENT_PREMIUM
    old_price = CURRENT_PREMIUM if is_premium else f"the previous tariff, {context.proposal.previous}"
    text = f"It is {change(overall)} against {old_price}"
    # A previous loss-ratio tariff is the current premium by another name.
    if is_premium or overall == context.record.figures.get("change_from_current_premium"):
        if not context.rates_are_premiums:  # A cost of claims is no change of premium.
            text = f"It is {percent(1 + overall)} of {old_price}"
        if len(years := context.cells_result.years) > 1:  # The rate level is that of all the years.
            text += f" on the policies of {years[-1]}"
    else:
        previous = read_manifest(context.graph.previous() or context.folder)
        if "manual" in previous:
            text += "" if context.has_loadings else ", which has loadings where this has none"
        elif previous["review"]["selection"]["loadings"] != context.review.selection.loadings.model_dump():
            text += ", which had other loadings"
    if not is_premium and previous_saw_held_out(context):
        return f"{text}. That tariff was fitted to the held-out claims, so they cannot judge between the two."
    verdict = VERDICTS.get(comparison["holdout_verdict"])
    if comparison["holdout_verdict"] == "better" and not beats_a_flat_rate(context):
        verdict = f"{verdict}, though no better than a flat rate{' for each peril' if context.review.perils else ''}"
    return f"{text}, and follows held-out claims {verdict}." if verdict else f"{text}."


def _proof_of_manual(context: Context) -> dict[str, str]:
    """A proof that fails is told in full among the worries."""
    if not context.has("manual/summary"):
        return {}
    proof = context.inputs["manual"].findings[0]
    return {"The manual": proof.message if proof.passed else f"{proof.message.partition('. ')[0]}."}


def _confidence(context: Context) -> list[str]:
    perils, proposal = context.by_peril.values(), context.proposal
    sentences, error = [], math.nan
    claims, _ = MEASURES[proposal.target]
    if claims == "claim_amount":
        variance = sum(yearly_cost(peril) ** 2 * relative_variance(peril) for peril in perils)
        error = math.sqrt(variance) / yearly_cost(context)
        if not math.isnan(error):
            margin = percent(Z_95 * error, decimals=0 if error > 0.05 else 1)
            sentences.append(f"The total cost of claims is known to within {margin}.")
    if context.review.perils:
        better = sum((peril.proposal.holdout_gain or 0) > 0 for peril in perils)
        return [*sentences, f"{better} of {len(perils)} perils beat a flat rate on held-out claims."]
    if lift := context.model(proposal.model).holdout.lift:
        sentences.append(
            f"On held-out claims, the tenth that the model rates dearest had {lift:.1f} times the "
            f"{words(proposal.target)} of the cheapest."
        )
    return [*sentences, _precision(context, margin_of_total=Z_95 * error)]


def _precision(context: Context, margin_of_total: float) -> str:
    """The first sentence of the verdict on adequacy, with what it leaves out."""
    text = context.inputs["adequacy"].findings[0].message.partition(". ")[0].rstrip(".")
    share = context.read("adequacy/summary")["target_precise_exposure_share"][0]
    if is_blank(share):
        return f"{text}."
    if any(context.model(name).spec.method == "gam" for name in published_models(context)):
        text = f"Without smoothing, {text}"
    if share > 0 and margin_of_total > context.review.adequacy.tolerance:
        text += ", apart from the doubt about the total"
    return f"{text}."


def _drivers(context: Context) -> dict[str, float]:
    """The typical effect of each factor that has one, the strongest first. Each peril counts by its cost."""
    spreads: Counter[str] = Counter()
    total_cost = yearly_cost(context)
    for peril in context.by_peril.values():
        share = yearly_cost(peril) / total_cost
        for table in peril.rows_of("selection/importance"):
            if is_blank(table["with"]) and table["spread"] > 0:
                spreads[table["factor"]] += table["spread"] * share
    return dict(spreads.most_common())


def _peril_summaries(context: Context) -> list[PerilSummary]:
    indications = {row["peril"]: row for row in context.rows_of("rate_level/perils")}
    summaries = []
    for row in context.rows_of("selection/perils"):
        indication = indications.get(row["peril"], {})
        summaries.append(
            PerilSummary(
                peril=row["peril"],
                exposure=row["exposure"],
                average_rate=row["average_rate"],
                share_of_rate=row["share_of_rate"],
                loss_ratio=indication.get("loss_ratio"),
                indicated_change=indication.get("indicated_change"),
            )
        )
    return summaries
