"""Temper the chosen model into the tariff that is proposed."""

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.controls import AVERAGE
from tariff_models.errors import listed
from tariff_models.explanation import importance
from tariff_models.fit import Fit
from tariff_models.selection import Rules, Selection, select
from tariff_models.tariff import Tariff
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import CheckError
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.tariff import PublishedPerils, load_tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.fitting import stored_fit
from tariff_pipeline.steps.models.stored import store_tariff
from tariff_pipeline.steps.results import Proposal
from tariff_pipeline.steps.selection.choice import choose
from tariff_pipeline.steps.selection.rate_level import write_rate_level
from tariff_pipeline.steps.selection.scores import selected_gain, write_classes


def selection(context: Context) -> None:
    record, experience = context.record, Experience(context)
    record.content = context.inherited()
    name, reason = choose(context)
    fit, rules = stored_fit(context, experience, name), _rules(experience)
    _check_reference_levels(experience, fit.tariff, rules)
    label, previous = _previous(context, experience, fit)
    result = select(fit, rules, previous)
    for breach in (breach for breach in result.breaches if breach.stops):
        raise CheckError(breach.message)

    caveats = [breach.message for breach in result.breaches]
    record.notes += result.notes[len(caveats) :]
    if rules.max_change is not None and previous is None and context.graph.previous():
        caveats.append("`max_change` caps nothing: the previous tariff has no relativities for these claims.")
        record.notes = [note for note in record.notes if "`max_change` caps nothing" not in note]
    context.write("selection/relativities", result.relativities)
    context.write("selection/steps", result.steps)
    _write_importance(context, fit, result)
    context.preview = result.relativities[["factor", "level", "fitted", "selected", "reason"]]
    if rules.classes:
        write_classes(context, experience, name, result.relativities)
    proposal = Proposal(
        target=fit.cells.target,
        factors=store_tariff(context, result.tariff),
        model=name,
        reason=reason,
        controls=experience.controls,
        previous=label,
        **{key: result.steps[key].iloc[-1] for key in ("base_rate", "average_rate", "fixed_expense")},
        balance=result.balance,
        caveats=caveats,
        holdout_gain=selected_gain(context, experience, name, rules, previous),
    )
    proposal.store(record)
    record.figures = proposal.figures
    record.findings = [Finding("promises", not caveats, " ".join(caveats) or "The total and every rule hold.")]
    write_rate_level(context)
    context.write("selection/summary", pd.DataFrame([proposal.figures | {"caveats": " ".join(caveats)}]))


def _write_importance(context: Context, fit: Fit, result: Selection) -> None:
    tariff = algebra.apart_from_expense(result.tariff, result.steps["fixed_expense"].iloc[-1])[0]
    context.write("selection/importance", importance(tariff, tariff.codes_of(fit.cells), fit.cells.weight))


def _previous(context: Context, experience: Experience, fit: Fit) -> tuple[str | None, Tariff | None]:
    """The previous tariff's name, and the rates that changes are measured from."""
    notes, target = context.record.notes, fit.cells.target
    previous = load_tariff(path) if (path := context.graph.previous(context.peril)) else None
    if isinstance(previous, PublishedPerils):
        notes.append("The previous tariff is a sum of perils, so only whole premiums are compared with it.")
        return previous.label if previous.target == target else None, None
    if previous and previous.target != target:
        notes.append(f"The previous tariff is one of {previous.target}, so it is not compared with this one.")
        previous = None
    if previous and is_in_premium(previous.manifest, context.graph.year):
        if len(experience.years) > 1:
            notes.append(
                "Earlier years' premiums do not hold the last loss-ratio tariff, so part of it is charged again. "
                "Restate them at today's rates, or set `experience_years: 1`."
            )
        return previous.label, algebra.flat(fit.tariff.factors)
    if target == "loss_ratio" and (
        scaled := [f.name for f in fit.tariff.factors if f.fixed and np.ptp(f.fixed_scale())]
    ):
        notes.append(
            f"The fixed scale of {listed(scaled)} multiplies the premium. If that already holds it, give ones."
        )
    return (previous.label, previous.before_expense) if previous else (None, None)


def _rules(experience: Experience) -> Rules:
    spec = experience.review.selection
    # No automatic choice changes the total.
    automatic = experience.review.published_model == "best" and "balance_to" not in spec.model_fields_set
    return Rules(
        {name: experience.by_level(name, own, "selection", "overrides", name) for name, own in spec.overrides.items()},
        spec.credibility,
        spec.monotone,
        spec.max_change,
        experience.controls,
        "observed" if automatic else spec.balance_to,
        **spec.loadings.model_dump(),
        relativity_decimals=spec.rounding.relativities,
        base_decimals=spec.rounding.base,
        classes=spec.classes,
    )


def _check_reference_levels(experience: Experience, fitted: Tariff, rules: Rules) -> None:
    """A fit moves a base level that has no claims, but controls and overrides mean that very level."""
    for name in (*(name for name, level in rules.controls.items() if level != AVERAGE), *rules.overrides):
        if fitted.factor(name).base != (level := experience.factors[name].base):
            key = f"controls.{name}" if name in rules.controls else f"factors.{name}.base"
            raise CheckError(f"{level!r} of {name!r} has no claims, so no rate can rest on it. Change `{key}`.")
