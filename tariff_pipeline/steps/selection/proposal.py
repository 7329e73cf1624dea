"""Apply the actuary's rules to the chosen model, which gives the proposed tariff."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.errors import listed
from tariff_models.explanation import importance
from tariff_models.fit import Fit
from tariff_models.selection import Rules, Selection, select
from tariff_models.selection.controls import AVERAGE
from tariff_models.tariff import Tariff
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import CheckError
from tariff_pipeline.ingest.check_names import CAVEAT_CHECKS
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.tariff import PublishedPerils, load_tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.in_force import previous_on_levels
from tariff_pipeline.steps.models.fitting import stored_fit
from tariff_pipeline.steps.models.stored import store_tariff
from tariff_pipeline.steps.results import Proposal
from tariff_pipeline.steps.selection.choice import choose_model
from tariff_pipeline.steps.selection.rate_level import write_rate_level
from tariff_pipeline.steps.selection.scores import holdout_gain_with_rules, write_classes


class _Previous(NamedTuple):
    label: str | None = None
    rates: Tariff | None = None  # What `max_change` is measured from.


def propose_tariff(context: Context) -> None:
    record = context.record
    record.content = context.graph.previous_identity(context.peril)
    experience = Experience(context)
    model, reason = choose_model(context)
    fit = stored_fit(context, experience, model)
    rules = _rules(experience)
    _check_reference_levels(experience, fit.tariff, rules)
    previous = _previous(context, experience, fit)
    if rules.max_change is not None and previous.rates:
        fit = _with_previous_bases(context, fit, previous.rates)
    selection = select(fit, rules, previous.rates)
    for breach in selection.breaches:
        if breach.stops:
            raise CheckError(breach.message)

    caveats = caveats_on_data(context) + [breach.message for breach in selection.breaches]
    record.notes += [note for note in selection.notes if note not in caveats]
    if rules.max_change is not None and previous.rates is None and context.graph.previous():
        caveats.append("`max_change` caps nothing: the previous tariff has no relativities for these claims.")
        record.notes = [note for note in record.notes if "`max_change` caps nothing" not in note]
    context.write("selection/relativities", selection.relativities)
    context.write("selection/steps", selection.steps)
    _write_importance(context, fit, selection)
    context.preview = selection.relativities[["factor", "level", "fitted", "selected", "reason"]]
    if rules.classes:
        write_classes(context, experience, model, selection.relativities)
    last_step = selection.steps.iloc[-1]
    proposal = Proposal(
        target=fit.cells.target,
        factors=store_tariff(context, selection.tariff),
        model=model,
        reason=reason,
        controls=experience.controls,
        previous=previous.label,
        base_rate=last_step["base_rate"],
        average_rate=last_step["average_rate"],
        fixed_expense=last_step["fixed_expense"],
        balance=selection.balance,
        caveats=caveats,
        holdout_gain=holdout_gain_with_rules(context, experience, model, rules, previous.rates),
        indication=write_rate_level(context),
    )
    store_proposal(context, proposal)


def caveats_on_data(context: Context) -> list[str]:
    findings = context.inputs["cells"].findings
    return [finding.message for finding in findings if finding.name in CAVEAT_CHECKS and not finding.passed]


def store_proposal(context: Context, proposal: Proposal) -> None:
    record, caveats = context.record, " ".join(proposal.caveats)
    proposal.store(record)
    record.figures = proposal.figures | record.figures
    record.findings = [Finding("promises", passed=not caveats, message=caveats or "The total and every rule hold.")]
    summary = pd.DataFrame([proposal.figures | {"caveats": caveats}])
    context.write("selection/summary", summary.astype({"base_rate": float, "holdout_gain": float}))


def _write_importance(context: Context, fit: Fit, selection: Selection) -> None:
    tariff, _ = algebra.split_fixed_expense(selection.tariff, selection.steps["fixed_expense"].iloc[-1])
    context.write("selection/importance", importance(tariff, tariff.codes_of(fit.cells), fit.cells.weight))


def _previous(context: Context, experience: Experience, fit: Fit) -> _Previous:
    """The previous tariff, as far as this one can be compared with it."""
    notes, target = context.record.notes, fit.cells.target
    folder = context.graph.previous(context.peril)
    previous = load_tariff(folder) if folder else None
    if isinstance(previous, PublishedPerils):
        notes.append("The previous tariff is a sum of perils, so only whole premiums are compared with it.")
        return _Previous(previous.label if previous.target == target else None)
    if previous and previous.target != target:
        notes.append(f"The previous tariff is one of {previous.target}, so it is not compared with this one.")
        previous = None
    if previous and is_in_premium(previous.manifest, context.graph.year):
        if len(experience.years) > 1:
            notes.append(
                "Earlier years' premiums do not hold the last loss-ratio tariff, so part of it is charged again. "
                "Restate them at today's rates, or set `experience_years: 1`."
            )
        return _Previous(
            previous.label, algebra.rebased(algebra.flat(fit.tariff.factors), _bases(previous.before_expense))
        )
    scaled = [factor.name for factor in fit.tariff.factors if factor.fixed and np.ptp(factor.fixed_scale())]
    if target == "loss_ratio" and scaled:
        notes.append(
            f"The fixed scale of {listed(scaled)} multiplies the premium. If that already holds it, give ones."
        )
    if not previous:
        return _Previous()
    on_levels = previous_on_levels(context) if "in_force" in context.inputs else None
    return _Previous(previous.label, on_levels or previous.before_expense)


def _bases(tariff: Tariff) -> dict[str, str | None]:
    return {factor.name: factor.base for factor in tariff.factors}


def _with_previous_bases(context: Context, fit: Fit, previous: Tariff) -> Fit:
    """Keep last year's base levels where the review names none, so that the cap shows in the printed relativities."""
    if fit.has_indicators or not algebra.is_product(fit.tariff) or algebra.lowest_rate(fit.tariff) <= 0:
        return fit
    unnamed = {name for name, spec in context.review.factors.items() if spec.base is None}
    bases = {name: base for name, base in _bases(previous).items() if name in unnamed}
    return replace(fit, tariff=algebra.rebased(fit.tariff, bases))


def _rules(experience: Experience) -> Rules:
    """The review file's `selection` as the library's rules."""
    spec = experience.review.selection
    # An automatic choice of model must not change the total.
    is_automatic = experience.review.published_model == "best" and "balance_to" not in spec.model_fields_set
    return Rules(
        overrides={
            name: experience.by_level(name, relativities, "selection", "overrides", name)
            for name, relativities in spec.overrides.items()
        },
        credibility=spec.credibility,
        monotone=spec.monotone,
        max_change=spec.max_change,
        controls=experience.controls,
        balance_to="observed" if is_automatic else spec.balance_to,
        fixed_expense=spec.loadings.fixed_expense,
        expenses=spec.loadings.expenses,
        profit=spec.loadings.profit,
        relativity_decimals=spec.rounding.relativities,
        base_decimals=spec.rounding.base,
        classes=spec.classes,
    )


def _check_reference_levels(experience: Experience, fitted: Tariff, rules: Rules) -> None:
    """Refuse a control or an override whose base level has no claims: the fit has moved that base elsewhere."""
    held_at_a_level = [name for name, level in rules.controls.items() if level != AVERAGE]
    for name in (*held_at_a_level, *rules.overrides):
        base = experience.factors[name].base
        if fitted.factor(name).base != base:
            key = f"controls.{name}" if name in rules.controls else f"factors.{name}.base"
            raise CheckError(f"{base!r} of {name!r} has no claims, so no rate can rest on it. Change `{key}`.")
