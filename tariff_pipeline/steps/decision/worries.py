"""What a committee should know before it accepts the tariff, each with the cost of claims that is in question.

The amounts are rough, and serve to rank. Only the published model counts.
"""

import math
from collections.abc import Iterator

from scipy.special import ndtri

from tariff_models.double_lift import MATERIAL_ERROR, typical_error
from tariff_models.estimation.results import Z_95
from tariff_models.impact import EDGES
from tariff_models.targets import MEASURES
from tariff_pipeline.formatting import change, of_peril, percent, words
from tariff_pipeline.ingest.check_names import CAVEAT_CHECKS
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.decision.concern import Concern
from tariff_pipeline.steps.decision.cost_level import immaturity_of
from tariff_pipeline.steps.decision.level_worries import about_the_levels
from tariff_pipeline.steps.decision.today import distinct_comparisons, name_of_prices
from tariff_pipeline.steps.results import CURRENT_PREMIUM, Worry
from tariff_pipeline.steps.selection.rate_level import variance_of_a_claim

# Below these, a difference is no worry.
USUAL_MISS = 0.05  # Of the held-out year's total.
USUAL_SHARE_MOVING_FAR = 0.05  # Of the weight.
VISIBLE_SHARE = 0.0005  # Of the whole book's claims.
FEWEST_YEARS_OF_A_TREND = 3


def find_worries(context: Context) -> list[Worry]:
    """The worries of the whole book and of each peril: the largest first, and those of unknown size last."""
    scopes = [context, *context.by_peril.values()] if context.review.perils else [context]
    amounts_by_text: dict[str, dict[str, float | None]] = {}
    for scope in scopes:
        concerns = [*_about_the_data(scope), *_about_todays_prices(scope)]
        if not scope.peril:
            concerns += _about_large_changes(scope)
        if not scope.review.perils:
            concerns += [*_about_the_model(scope), *about_the_levels(scope), *_about_the_years(scope)]
        cost = yearly_cost(scope)
        for text, share in concerns:
            amounts_by_text.setdefault(text, {})[scope.peril] = None if share is None else share * cost
    worries = [_as_one_worry(text, amounts) for text, amounts in amounts_by_text.items()]
    least = VISIBLE_SHARE * yearly_cost(context)
    worries = [worry for worry in worries if worry.amount is None or worry.amount >= least]
    return sorted(worries, key=lambda worry: -(worry.amount or 0))


def _as_one_worry(text: str, amounts: dict[str, float | None]) -> Worry:
    """Say once what holds for several perils. `amounts` is by peril, and the whole book's covers them all."""
    if "" in amounts:
        return Worry(text=text, amount=amounts[""])
    known = [amount for amount in amounts.values() if amount is not None]
    return Worry(text=of_peril(", ".join(amounts), text), amount=sum(known) if known else None)


def yearly_cost(context: Context) -> float:
    """The claims that the latest year's volume brings, at the level of the whole experience."""
    if context.review.perils:
        return sum(map(yearly_cost, context.by_peril.values()))
    claims, weight = MEASURES[context.proposal.target]
    years = context.read("by_year").groupby("year").last()
    return float(years[claims].sum() * years[weight].iloc[-1] / years[weight].sum())


def beats_a_flat_rate(context: Context) -> bool:
    """Whether the tariff does on held-out claims, over all its perils. Each counts by its cost."""
    gains = [(peril, peril.proposal.holdout_gain or 0) for peril in context.by_peril.values()]
    return sum(math.copysign(_typical_error(peril, gain) ** 2, gain) * yearly_cost(peril) for peril, gain in gains) > 0


def _about_the_data(context: Context) -> Iterator[Concern]:
    for finding in context.inputs["cells"].findings:
        # Some checks are caveats, and claims without a policy are among the rows set aside.
        if not (finding.passed or finding.name in (*CAVEAT_CHECKS, "claims_without_policy")):
            yield Concern(finding.message, finding.share)
    for step in ("development", "on_level", "trend", "manual"):
        findings = context.inputs[step].findings if step in context.inputs else []
        # A doubtful trend puts about one standard error of the projection at stake.
        error = math.sqrt(context.cells_result.projection.variance) if step == "trend" else 0.0
        yield from (Concern(found.message, found.share or error or None) for found in findings if not found.passed)
    if not context.peril:
        yield from (Concern(note, share=1.0) for note in context.inputs["source"].notes)
        yield from _about_rows_set_aside(context)
    capping = context.cells_result.capping
    if capping and capping.excess and not capping.excess_load:
        share = capping.excess / (_reported(context, "claim_amount") - capping.excess)
        yield Concern(
            f"Large claims exceed the cap by {capping.excess:,.0f} in all, and no rate is loaded for that.", share
        )
    for step, record in context.inputs.items():
        if record.override and step.removeprefix("models/") in published_models(context):
            yield Concern(f"{step} was run with other options than the review file's: {record.override}.", share=None)


def _about_rows_set_aside(context: Context) -> Iterator[Concern]:
    claims, weight = MEASURES[context.proposal.target]
    set_aside = context.read("reconciliation").query("step == 'set aside'")
    if set_aside.empty:
        return
    claims_with_them = 1 + set_aside[claims].sum() / _reported(context, claims)
    weight_with_them = 1 + set_aside[weight].sum() / _reported(context, weight)
    rate_change = claims_with_them / weight_with_them - 1
    if abs(rate_change) >= VISIBLE_SHARE:
        sentences = [
            f"{set_aside['rows'].sum():,} rows with claims of {set_aside[claims].sum():,.0f} were set aside.",
            f"If they were included, the rates would change by {change(rate_change)}.",
        ]
        for finding in context.inputs["cells"].findings:
            if finding.name == "claims_without_policy" and not finding.passed:
                sentences.append(finding.message)
        yield Concern(" ".join(sentences), abs(rate_change))


def _reported(context: Context, measure: str) -> float:
    """A measure's total before any adjustment. With perils, the claims are in the perils' cells."""
    scopes = context.by_peril.values() if measure.startswith("claim") else [context]
    return float(sum(scope.read("by_year").query("step == 'reported'")[measure].sum() for scope in scopes))


def _about_todays_prices(context: Context) -> Iterator[Concern]:
    for comparison in distinct_comparisons(context):
        if comparison["holdout_verdict"] == "worse":
            text = f"Out of sample, the proposal predicts claims worse than {comparison['name']}."
            yield Concern(
                f"{text} The model may lack a rating factor.", _typical_error(context, comparison["holdout_gain"])
            )


def _about_large_changes(context: Context) -> Iterator[Concern]:
    """Count the customers whose price moves far: from their premium if that is known, and else from the last tariff."""
    if context.review.selection.policy_change:
        return
    for comparison in context.rows_of("impact/summary")[:1]:
        against = comparison["against"]
        # A cost of claims is no change of premium.
        is_net = against == CURRENT_PREMIUM and not context.rates_are_premiums
        bands = context.read("impact/distribution").query("against == @against")
        falling, rising = bands["share_net" if is_net else "share"].iloc[[0, -1]]
        if falling + rising > USUAL_SHARE_MOVING_FAR:
            far = EDGES[-1]
            moves = [
                f"{verb} by over {far:.0%} for {percent(share, 0)}"
                for verb, share in (("rise", rising), ("fall", falling))
                if share >= 0.005
            ]
            text = (
                f"The dislocation is large: compared with {name_of_prices(context, against)}"
                f"{' at the same total' if is_net else ''}, prices would {' and '.join(moves)} of the customers. "
                "To phase the change in, limit each policy's change with `selection.policy_change`."
            )
            yield Concern(text, (falling + rising) * far)


def _about_the_model(context: Context) -> Iterator[Concern]:
    model = context.proposal.model
    holdout = context.model(model).holdout
    if holdout.gain is None:
        yield Concern(holdout.problem or "The model could not be tested out of sample.", share=None)
        return
    if holdout.gain < 0 and _typical_error(context, holdout.gain) > MATERIAL_ERROR:
        text = "Out of sample, the model predicts claims worse than one flat rate for all policies."
        if any(found.name == "break_in_time" and not found.passed for found in context.upstream["cells"].findings):
            text += " The abrupt change in the claims may be the cause."
        yield Concern(text, _typical_error(context, holdout.gain))
    # The models are compared in balance, as they would be charged. Among more rivals, one must lead by more.
    rivals = context.read("differences").query("against == @model and model != @model")
    clear_lead = ndtri(1 - 0.025 / max(len(rivals), 1))
    leading = rivals[rivals["balanced_difference"] > clear_lead * rivals["balanced_std_error"]]
    for best in leading.nlargest(1, "balanced_difference").to_dict("records"):
        if (error := _typical_error(context, best["balanced_difference"])) > MATERIAL_ERROR:
            yield Concern(
                f"Out of sample, the model {best['model']!r} predicts claims clearly better than {model!r}.", error
            )


def _about_the_years(context: Context) -> Iterator[Concern]:
    """A wrong trend or immature claims; or else that the last year was missed, which either of these would explain."""
    causes = list(_about_the_trend(context))
    if immaturity := immaturity_of(context):
        causes.append(Concern(immaturity.advice, immaturity.share))
    yield from causes
    ratio = context.model(context.proposal.model).holdout.actual_to_expected or 1
    if not (causes or context.has("folds")) and abs(ratio - 1) > max(USUAL_MISS, _miss_by_chance(context, ratio)):
        year = context.cells_result.years[-1]
        text = f"The claims of {year} were {percent(ratio, 0)} of what the earlier years predicted."
        yield Concern(f"{text} Check the trend, the development and the large claims.", min(abs(ratio - 1), 1.0))


def _miss_by_chance(context: Context, actual_to_expected: float) -> float:
    """The share by which chance takes the last year from its prediction, one time in twenty; 0 if that is unknown."""
    reported, variance = context.read("by_year").query("step == 'reported'"), variance_of_a_claim(context)
    if "claim_count" not in reported or math.isnan(variance):
        return 0.0
    earlier, last = reported["claim_count"].iloc[:-1].sum(), reported["claim_count"].iloc[-1]
    expected = max(last, last / actual_to_expected, 1)
    return Z_95 * math.sqrt(variance * (1 / max(earlier, 1) + 1 / expected))


def _about_the_trend(context: Context) -> Iterator[Concern]:
    years = {row["year"] for row in context.rows_of("rate_level/trend_years")}
    if len(years) < FEWEST_YEARS_OF_A_TREND and not context.has("folds"):  # The held-out year then says it better.
        return
    years_carried = context.cells_result.projection.years_carried
    measure = "pure_premium" if context.proposal.target == "loss_ratio" else context.proposal.target
    for row in context.rows_of("rate_level/trends"):
        if row["measure"] == measure and not row["assumed_is_plausible"]:
            text = (
                f"The data shows a trend in the {words(measure)} of {change(row['trend'])} a year (95% interval: "
                f"{change(row['lower'])} to {change(row['upper'])}), but the review assumes {change(row['assumed'])}."
            )
            error = ((1 + row["trend"]) / (1 + row["assumed_under_cap"])) ** years_carried - 1
            yield Concern(text, min(abs(error), 1.0))


def _typical_error(context: Context, deviance: float) -> float:
    """The relative error of prices that would cost so much mean deviance."""
    claims, weight = MEASURES[context.proposal.target]
    total_claims = sum(peril.cells_result.totals[claims] for peril in context.by_peril.values())
    return typical_error(deviance, total_claims / context.cells_result.totals[weight], context.proposal.target)


def published_models(context: Context) -> list[str]:
    model = context.proposal.model
    return [] if context.review.perils else [model, *context.review.models[model].parts]
