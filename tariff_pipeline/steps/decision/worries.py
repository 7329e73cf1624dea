"""What a committee should know before it accepts the tariff, each with the cost of claims that is in question.

The amounts are rough, and serve to rank. Only the published model counts.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tariff_models.double_lift import typical_error
from tariff_models.errors import listed
from tariff_models.estimation.results import Z_95
from tariff_models.targets import MEASURES
from tariff_pipeline.formatting import change, number, of_peril, percent, words
from tariff_pipeline.ingest.check_names import PERIL_CHECKS
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import Worry

Doubts = Iterator[tuple[str, float | None]]  # Each a sentence, and the share of the cost.

# Below these, a difference is no worry.
USUAL_MISS, USUAL_SUBSIDY, USUAL_INTERVAL = 0.05, 0.01, 0.2


def worries(context: Context) -> list[Worry]:
    """The largest first, and those of unknown size last."""
    found = []
    for scope in {"": context, **context.parts}.values():
        doubts = [*_about_the_data(scope), *_about_today(scope)]
        if not scope.review.perils:
            doubts += [*_about_the_model(scope), *_about_the_levels(scope), *_about_the_trend(scope)]
        cost = yearly_cost(scope)
        found += [Worry(text=of_peril(scope.peril, text), amount=share and share * cost) for text, share in doubts]
    return sorted(found, key=lambda worry: -(worry.amount or 0))


def yearly_cost(context: Context) -> float:
    """The claims that the latest year's volume brings, at the level of the whole experience."""
    if context.review.perils:
        return sum(map(yearly_cost, context.parts.values()))
    claims, weight = MEASURES[context.proposal.target]
    years = context.read("by_year").groupby("year").last()
    return float(years[claims].sum() * years[weight].iloc[-1] / years[weight].sum())


def _about_the_data(context: Context) -> Doubts:
    records = context.inputs
    for finding in records["cells"].findings:
        if not (finding.passed or finding.name in (*PERIL_CHECKS, "claims_without_policy")):
            yield finding.message, finding.share
    if not context.peril:
        yield from ((note, 1.0) for note in records["source"].notes)
        yield from _about_rows_set_aside(context)
    if (excess := records["cells"].figures.get("excess")) and not records["cells"].figures["excess_load"]:
        share = excess / (_reported(context, "claim_amount") - excess)
        yield f"Claims of {excess:,.0f} lie above the cap, and no price pays for them.", share
    for step, record in records.items():
        if record.override and step.removeprefix("models/") in _published_models(context):
            yield f"{step} was run with other options than the review file's: {record.override}.", None


def _about_rows_set_aside(context: Context) -> Doubts:
    claims, weight = MEASURES[context.proposal.target]
    aside = context.read("reconciliation").query("step == 'set aside'")
    if not len(aside):
        return
    more_claims, more_weight = (1 + aside[own].sum() / _reported(context, own) for own in (claims, weight))
    if abs(share := more_claims / more_weight - 1) >= 0.0005:
        findings = context.inputs["cells"].findings
        orphans = [f.message for f in findings if f.name == "claims_without_policy" and not f.passed]
        text = f"{aside['rows'].sum():,} rows with claims of {aside[claims].sum():,.0f} were set aside."
        yield " ".join([text, f"With them, the rates would change by {change(share)}.", *orphans]), abs(share)


def _reported(context: Context, measure: str) -> float:
    """Before any adjustment. Claims are in the perils' cells."""
    scopes = context.parts.values() if measure.startswith("claim") else [context]
    return float(sum(own.read("by_year").query("step == 'reported'")[measure].sum() for own in scopes))


def _about_today(context: Context) -> Doubts:
    for own in context.rows_of("impact/summary"):
        if own["holdout_verdict"] == "worse":
            text = f"The {own['against']} follows held-out claims better than the proposal. A factor may be missing."
            yield text, _typical_error(context, own["holdout_gain"])


def _about_the_model(context: Context) -> Doubts:
    model = context.proposal.model
    figures = context.inputs[f"models/{model}"].figures
    if figures.get("holdout_gain") is None:
        yield "The model could not be tested on claims that it had not seen.", None
        return
    ratio = figures["holdout_actual_to_expected"] or 1
    if not context.has("folds") and abs(ratio - 1) > USUAL_MISS:
        year = context.summed.years[-1]
        text = f"The claims of {year} were {percent(ratio, 0)} of what earlier years predicted."
        yield f"{text} Check trend, development and large claims.", abs(ratio - 1)
    if figures["holdout_gain"] < 0:
        text = "On claims that it had not seen, the model did worse than one flat rate."
        yield text, _typical_error(context, figures["holdout_gain"])
    ahead = context.read("differences").query("against == @model and difference > 2 * std_error")
    for best in ahead.nlargest(1, "difference").to_dict("records"):
        text = f"The model {best['model']} predicts held-out claims clearly better than {model}."
        yield text, _typical_error(context, best["difference"])


def _about_the_levels(context: Context) -> Doubts:
    step, keys = f"models/{context.proposal.model}", ["factor", "level"]
    intervals = context.read(f"{step}/parameters").query("kind == 'multiplier'")[[*keys, "lower", "upper"]]
    marginals = context.read(f"{step}/marginals")
    levels = marginals[keys].assign(cost=marginals["weight"] * marginals["fitted"])
    levels = levels.merge(context.read("selection/relativities")).merge(intervals, "left", keys)
    levels["cost"] /= levels.groupby("factor")["cost"].transform("sum")
    with np.errstate(divide="ignore", invalid="ignore"):
        levels["reach"] = np.log(levels["upper"] / levels["lower"]) / 2
    used = levels.groupby("factor")["selected"].transform("nunique") > 1
    wide = levels[used & (levels["reach"] > np.log1p(USUAL_INTERVAL))]
    # The standard error, which is about what a level is mispriced by.
    if len(stakes := (wide["cost"] * wide["reach"].clip(upper=1) / Z_95).groupby(wide["factor"]).sum()):
        own = wide[wide["factor"] == stakes.idxmax()].sort_values("cost", ascending=False)
        first = own.iloc[0]
        yield (
            f"The relativities of {first['factor']} are uncertain by more than {USUAL_INTERVAL:.0%} for "
            f"{percent(own['cost'].sum(), 0)} of the cost: {listed(own['level'], 3)}. The first could be anywhere from "
            f"{number(first['lower'], 2)} to {number(first['upper'], 2)}.",
            stakes.max(),
        )
    moved = {str(name): _subsidy(own) for name, own in levels.query("fitted > 0").groupby("factor")}
    if moved and moved[name := max(moved, key=moved.__getitem__)] > USUAL_SUBSIDY:
        yield (
            f"The selection moves {name} away from what the claims indicate, so some levels pay for others.",
            moved[name],
        )


def _subsidy(levels: pd.DataFrame) -> float:
    ratio = levels["selected"] / levels["fitted"]
    return float(levels["cost"] @ (ratio / (levels["cost"] @ ratio) - 1).abs() / 2)


def _about_the_trend(context: Context) -> Doubts:
    years = context.summed.years
    span = context.graph.year + context.review.adjustments.trend.years_ahead - sum(years) / len(years)
    measure = "pure_premium" if context.proposal.target == "loss_ratio" else context.proposal.target
    for own in context.rows_of("rate_level/trends"):
        if own["measure"] == measure and not own["assumed_is_plausible"]:
            yield (
                f"The {words(measure)} moves by {change(own['trend'])} a year ({change(own['lower'])} to "
                f"{change(own['upper'])}), but the review assumes {change(own['assumed'])}.",
                min(abs(((1 + own["trend"]) / (1 + own["assumed"])) ** span - 1), 1.0),
            )


def _typical_error(context: Context, deviance: float) -> float:
    claims, weight = MEASURES[context.proposal.target]
    total = sum(part.inputs["cells"].figures[claims] for part in context.parts.values())
    return typical_error(deviance, total / context.inputs["cells"].figures[weight], context.proposal.target)


def _published_models(context: Context) -> list[str]:
    model = context.proposal.model
    return [] if context.review.perils else [model, *context.review.models[model].parts]
