"""What a committee is asked to decide, in plain words. The console and the report both begin with it."""

import math
from collections import Counter
from typing import Any

import pandas as pd

from tariff_models.estimation.results import Z_95
from tariff_models.targets import MEASURES
from tariff_pipeline.formatting import change, counted, is_blank, number, percent, words
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.decision.worries import worries, yearly_cost
from tariff_pipeline.steps.results import PREMIUM, Decision
from tariff_pipeline.steps.selection.rate_level import relative_variance
from tariff_pipeline.storage.files import plain

UNITS = {
    "pure_premium": "for a year of cover",
    "frequency": "claims in a year of cover",
    "severity": "for a claim",
    "loss_ratio": "for each unit of premium",
}
VERDICTS = {"better": "clearly better", "worse": "clearly worse", "alike": "about as well"}
HEADLINES = ("loss_ratio", "permissible_loss_ratio", "indicated_change")


def write_decision(context: Context) -> None:
    record, found, drivers = context.record, worries(context), _drivers(context)
    answers = {
        "Rate level": _rate_level(context),
        "Proposed tariff": _proposal(context, len(drivers)),
        "Against today": " ".join(_against(context, own) for own in context.rows_of("impact/summary"))
        or "There is no current premium or previous tariff to compare with.",
        "How sure": _confidence(context),
    }
    record.data |= plain(Decision(answers=answers, worries=found, drivers=drivers, perils=_perils(context)))
    level, cells = context.inputs["selection"].figures, context.inputs["cells"].figures
    record.figures |= {key: level[key] for key in HEADLINES if key in level}
    record.figures |= {measure: cells[measure] for measure in context.review.measures if measure in cells}
    table = pd.DataFrame([own.model_dump() for own in found], columns=["text", "amount"])
    context.write("worries", table.astype({"text": "str", "amount": float}))


def _rate_level(context: Context) -> str:
    if is_blank((own := context.inputs["selection"].figures).get("loss_ratio")):
        return "No change is indicated, since that needs both premium and claim amounts."
    taken = f"Claims take {percent(own['loss_ratio'])} of the premium"
    if is_blank(own["indicated_change"]):
        return f"{taken}{_interval(own, 'loss_ratio', percent)}. Give `selection.loadings` for an indicated change."
    fixed = f" and fixed expenses {percent(own['fixed_expense_ratio'])}" * bool(own["fixed_expense_ratio"])
    return (
        f"A change of {change(own['indicated_change'])} is indicated{_interval(own, 'indicated_change', change)}. "
        f"{taken}{fixed}, where {percent(own['permissible_loss_ratio'])} is permissible."
    )


def _interval(figures: dict[str, Any], key: str, shown: Any) -> str:
    lower, upper = figures[f"{key}_lower"], figures[f"{key}_upper"]
    return "" if is_blank(lower) else f" (95%: {shown(lower)} to {shown(upper)})"


def _proposal(context: Context, factors: int) -> str:
    chosen = context.proposal
    kind = " with loadings" if context.has_loadings else " before loadings" * (chosen.target != "frequency")
    text = f"On average {number(chosen.average_rate)} {UNITS[chosen.target]}{kind}, by {counted(factors, 'factor')}"
    if context.review.perils:
        return f"{text} and {counted(len(context.parts), 'peril')}."
    return f"{text}. The model is {chosen.model}, because {chosen.reason}."


def _against(context: Context, own: dict[Any, Any]) -> str:
    """Like against like: a cost of claims is no change of premium."""
    moved, fair = change(own["overall_change"]), ""
    if own["against"] == PREMIUM or own["overall_change"] == context.record.figures.get("change_from_current_premium"):
        name = "current premium" if own["against"] == PREMIUM else f"the previous tariff, {context.proposal.previous}"
        moved = f"{moved} against {name}" if context.has_loadings else f"{percent(1 + own['overall_change'])} of {name}"
    else:
        previous = read_manifest(context.graph.previous() or context.folder)
        moved += f" against the previous tariff, {context.proposal.previous}"
        if previous["review"]["selection"]["loadings"] != context.review.selection.loadings.model_dump():
            moved += ", which had other loadings"
        if context.summed.years[-1] in previous["experience_years"] and own["holdout_verdict"] != "better":
            fair = ", though that tariff had seen them"
    verdict = VERDICTS.get(own["holdout_verdict"])
    return f"It is {moved}, and follows held-out claims {verdict}{fair}." if verdict else f"It is {moved}."


def _confidence(context: Context) -> str:
    parts, sentences = context.parts.values(), []
    if MEASURES[context.proposal.target][0] == "claim_amount":
        costs = [yearly_cost(part) for part in parts]
        error = math.sqrt(sum(c**2 * relative_variance(p) for c, p in zip(costs, parts, strict=True))) / sum(costs)
        if not math.isnan(error):
            sentences.append(
                f"The total cost of claims is known to within {percent(Z_95 * error, 0 if error > 0.05 else 1)}."
            )
    if context.review.perils:
        proven = [name for name, part in context.parts.items() if (part.proposal.holdout_gain or 0) > 0]
        return " ".join([*sentences, f"{len(proven)} of {len(parts)} perils beat a flat rate on held-out claims."])
    if lift := context.inputs[f"models/{context.proposal.model}"].figures.get("holdout_lift"):
        sentences.append(
            f"On held-out claims, the tenth that the model rates dearest had {lift:.1f} times the "
            f"{words(context.proposal.target)} of the cheapest."
        )
    return " ".join([*sentences, context.inputs["adequacy"].findings[0].message.partition(". ")[0].rstrip(".") + "."])


def _drivers(context: Context) -> dict[str, float]:
    """Over the perils, each counts by its cost."""
    spreads, total = Counter[str](), yearly_cost(context)
    for part in context.parts.values():
        share = yearly_cost(part) / total
        for own in part.rows_of("selection/importance"):
            if is_blank(own["with"]) and own["spread"] > 0:
                spreads[own["factor"]] += own["spread"] * share
    return dict(spreads.most_common())


def _perils(context: Context) -> list[dict[str, Any]]:
    return [
        {str(key): value for key, value in own.items()}
        | {key: context.parts[own["peril"]].inputs["selection"].figures.get(key) for key in HEADLINES}
        for own in context.rows_of("selection/perils")
    ]
