"""Apply the actuary's rules to the chosen model, which gives the proposed tariff."""

import pandas as pd

from tariff_models import algebra
from tariff_models.explanation import importance
from tariff_models.fit import Fit
from tariff_models.selection import Selection
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.check_names import CAVEAT_CHECKS
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.stored import refit_to, store_tariff, stored_refits
from tariff_pipeline.steps.results import ALL_EXPERIENCE, Proposal
from tariff_pipeline.steps.selection.candidate import candidate_of, refuse_breaches
from tariff_pipeline.steps.selection.rate_level import write_rate_level
from tariff_pipeline.steps.selection.scores import holdout_gain_with_rules, write_choices, write_classes


def propose_tariff(context: Context) -> None:
    record = context.record
    record.content = context.graph.selected_from(context.peril)
    candidate = candidate_of(context)
    experience, fit, rules, previous = candidate.experience, candidate.fit, candidate.rules, candidate.previous
    selection, added_by_minimum = candidate.selection, 0.0
    if transition := context.transition:
        selection = selection.charging(refit_to(stored_refits(context, "transition"), ALL_EXPERIENCE))
        added_by_minimum = 0.0 if context.peril else transition.added_by_minimum
        refuse_breaches(selection)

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
        write_classes(candidate, selection.relativities)
    if candidate.choices:
        write_choices(candidate, selection.relativities)
    last_step = selection.steps.iloc[-1]
    proposal = Proposal(
        target=fit.cells.target,
        factors=store_tariff(context, selection.tariff),
        model=candidate.model,
        reason=candidate.reason,
        controls=experience.controls,
        previous=previous.label,
        base_rate=last_step["base_rate"],
        average_rate=last_step["average_rate"] + added_by_minimum,
        fixed_expense=last_step["fixed_expense"],
        balance=selection.balance,
        caveats=caveats,
        holdout_gain=holdout_gain_with_rules(candidate),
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
