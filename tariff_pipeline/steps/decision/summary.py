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
from tariff_pipeline.steps.decision.today import distinct_comparisons, name_of_policies, name_of_prices
from tariff_pipeline.steps.decision.worries import beats_a_flat_rate, find_worries, published_models, yearly_cost
from tariff_pipeline.steps.results import CURRENT_PREMIUM, Decision, PerilSummary
from tariff_pipeline.steps.selection.rate_level import relative_variance

UNITS = {
    "pure_premium": "for a year of cover",
    "frequency": "claims in a year of cover",
    "severity": "for a claim",
    "loss_ratio": "for each unit of premium",
}
VERDICTS = {"better": "clearly better than", "worse": "clearly worse than", "alike": "about as well as"}
METHODS = {
    "gam": "a smoothed multiplicative model",
    "frequency_severity": "claim frequency times severity",
    "grm": "a generalized rating model",
    "bailey_simon": "Bailey-Simon's minimum chi-square",
    "marginal_totals": "the method of marginal totals",
    "ml_special": "a multiplicative fit by maximum likelihood",
    "anova": "an additive model with one interaction term",
}
HEADLINES = {"loss_ratio", "permissible_loss_ratio", "indicated_change"}


def write_decision(context: Context, portfolio: Portfolio) -> None:
    record, indication = context.record, context.proposal.indication
    worries, drivers = find_worries(context), _drivers(context)
    comparisons = [_against_today(context, comparison) for comparison in distinct_comparisons(context)]
    answers = {
        "Rate level": _rate_level(context),
        **({"Selected change": pace_in_words(context)} if context.transition else {}),
        "Proposed tariff": _proposal(context, factor_count=len(drivers)),
        "Against today": " ".join(comparisons) or "There are no current premiums or previous tariff to compare with.",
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


def _rate_level(context: Context) -> str:
    is_trended = all(peril.cells_result.projection.cost_date for peril in context.by_peril.values())
    indication, cost_level = _indication(context, is_trended=is_trended), cost_level_in_words(context)
    # An indication at past costs is easily misread, so that warning comes first.
    return f"{indication} {cost_level}" if is_trended else f"{cost_level} {indication}"


def _indication(context: Context, *, is_trended: bool) -> str:
    indication, transition = context.proposal.indication, context.transition
    if indication is None or is_blank(indication.loss_ratio):
        reason = "that needs both premiums and claim amounts in the data"
        if transition and not is_blank(transition.indicated_change):
            return (
                f"The indicated rate change is {change(transition.indicated_change)}, measured from "
                f"{name_of_prices(context, transition.against)}. There is no loss ratio, because {reason}."
            )
        lacking = "loss ratio" if context.has("impact/summary") else "loss ratio or indicated rate change"
        return f"There is no {lacking}, because {reason}."
    loss_ratio = f"The {'projected ' if is_trended else ''}loss ratio is {percent(indication.loss_ratio)}"
    if is_blank(indication.indicated_change):
        interval = _interval(indication.loss_ratio_lower, indication.loss_ratio_upper, percent)
        return (
            f"{loss_ratio}{interval}. For an indicated rate change, give expenses and profit in `selection.loadings`."
        )
    if indication.fixed_expense_ratio:
        loss_ratio += f" plus {percent(indication.fixed_expense_ratio)} for fixed expenses"
    interval = _interval(indication.indicated_change_lower, indication.indicated_change_upper, change)
    return (
        f"The indicated rate change is {change(indication.indicated_change)}{interval}. "
        f"{loss_ratio}, against a permissible loss ratio of {percent(indication.permissible_loss_ratio)}."
    )


def _interval(lower: float | None, upper: float | None, formatted: Callable[[float | None], str]) -> str:
    return "" if is_blank(lower) else f" (95% interval: {formatted(lower)} to {formatted(upper)})"


def _proposal(context: Context, factor_count: int) -> str:
    proposal = context.proposal
    text = f"The average rate is {number(proposal.average_rate)} {UNITS[proposal.target]}"
    if context.has_loadings:
        text += ", including the loadings for expenses and profit"
    elif proposal.target != "frequency" and not context.rates_are_premiums:
        text += ", before any loadings for expenses and profit"
    text += f". The tariff has {counted(factor_count, 'rating factor')}"
    if context.review.perils:
        return f"{text} and {counted(len(context.by_peril), 'peril')}."
    method = context.model(proposal.model).spec.method
    explained = "" if proposal.model == method else f" ({METHODS[method]})"
    return f"{text}. It is based on the model {proposal.model!r}{explained}, because {proposal.reason}."


def _against_today(context: Context, comparison: Row) -> str:
    """One of the `distinct_comparisons` in words."""
    overall, name = comparison["overall_change"], comparison["name"]
    is_premium = comparison["against"] == CURRENT_PREMIUM
    old_prices = name if is_premium else f"{name} ({context.proposal.previous})"
    text = f"the overall change from {old_prices} is {change(overall)}"
    # A previous loss-ratio tariff is the current premium by another name.
    if is_premium or overall == context.record.figures.get("change_from_current_premium"):
        if not context.rates_are_premiums:  # A cost of claims is no change of premium.
            text = f"the proposed rates, which cover only claims, come to {percent(1 + overall)} of {old_prices}"
    else:
        previous = read_manifest(context.graph.previous() or context.folder)
        if "manual" in previous:
            text += "" if context.rates_are_premiums else ", but the manual includes loadings and the proposal does not"
        elif previous["review"]["selection"]["loadings"] != context.review.selection.loadings.model_dump():
            text += ", but that tariff had different loadings"
    sentences = [f"For {name_of_policies(context)}, {text}."]
    if comparison["stands_for_both"]:
        sentences.append("The manual and current premiums agree, so this holds for both.")
    if not is_premium and previous_saw_held_out(context):
        sentences.append("That tariff was fitted to the same claims, so the two cannot be compared out of sample.")
    elif verdict := VERDICTS.get(comparison["holdout_verdict"]):
        text = f"Out of sample, the proposal predicts claims {verdict} {name}"
        if comparison["holdout_verdict"] == "better" and not beats_a_flat_rate(context):
            text += f", though no better than a flat rate{' for each peril' if context.review.perils else ''}"
        sentences.append(f"{text}.")
    return " ".join(sentences)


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
            sentences.append(f"The total cost of claims is estimated to within {margin}, with 95% confidence.")
    if context.review.perils:
        better = sum((peril.proposal.holdout_gain or 0) > 0 for peril in perils)
        return [
            *sentences,
            f"Out of sample, the tariff predicts better than a flat rate for {better} of {len(perils)} perils.",
        ]
    if lift := context.model(proposal.model).holdout.lift:
        sentences.append(
            f"Out of sample, the highest-rated 10% of the book had {lift:.1f} times the {words(proposal.target)} "
            "of the lowest-rated 10%."
        )
    return [*sentences, _precision(context, margin_of_total=Z_95 * error)]


def _precision(context: Context, margin_of_total: float) -> str:
    """The first sentence of the verdict on adequacy, with what it leaves out."""
    text = context.inputs["adequacy"].findings[0].message.partition(". ")[0].rstrip(".")
    share = context.read("adequacy/summary")["target_precise_exposure_share"][0]
    if is_blank(share):
        return f"{text}."
    sentences = [f"{text}."]
    if any(context.model(name).spec.method == "gam" for name in published_models(context)):
        sentences.append(
            "That test gives no credit for the model's smoothing, which steadies the rates of small cells."
        )
    if share > 0 and margin_of_total > context.review.adequacy.tolerance:
        sentences.append("The uncertainty of the total comes on top.")
    return " ".join(sentences)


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
