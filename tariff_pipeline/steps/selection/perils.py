"""Add the perils' tariffs and the fixed expense up to the proposed tariff."""

import pandas as pd

from tariff_pipeline.formatting import of_peril
from tariff_pipeline.ingest.peril_rows import claim_measures
from tariff_pipeline.review.analysis import SelectionSpec
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import Proposal
from tariff_pipeline.steps.selection.proposal import caveats_on_data, store_proposal
from tariff_pipeline.steps.selection.rate_level import write_total_rate_level


def propose_sum_of_perils(context: Context) -> None:
    review = context.review
    context.record.content = context.graph.selected_from()
    expense = loaded_fixed_expense(review.selection)
    exposure = context.read("by_year").query("step == 'reported'")["exposure"].sum()
    claims = "claim_count" if review.published_target == "frequency" else claim_measures(review)[-1]
    rows = []
    for name, peril in context.by_peril.items():
        totals = peril.cells_result.totals
        rows.append({"peril": name, **peril.proposal.figures, "exposure": totals["exposure"], claims: totals[claims]})
    perils = pd.DataFrame(rows).astype({"holdout_gain": float})
    collected = perils["average_rate"] * perils["exposure"]
    perils["share_of_rate"] = collected / (collected.sum() + expense * exposure)
    context.write("selection/perils", perils)
    context.preview = perils

    proposal = Proposal(
        target=review.published_target,
        model=", ".join(perils["model"].unique()),
        reason=f"the sum of {len(perils)} perils",
        controls={},
        previous=_previous_label(context),
        base_rate=None,
        average_rate=collected.sum() / exposure
        + expense
        + (context.transition.added_by_minimum if context.transition else 0),
        fixed_expense=expense,
        balance=perils["balance"] @ perils[claims] / perils[claims].sum(),
        caveats=_caveats(context),
        holdout_gain=None,
        indication=write_total_rate_level(context),
    )
    store_proposal(context, proposal)
    context.graph.folder.keep_only(set(context.graph.steps))


def loaded_fixed_expense(spec: SelectionSpec) -> float:
    expense = spec.loadings.fixed_expense / (1 - spec.loadings.expenses - spec.loadings.profit)
    return expense if spec.rounding.base is None else round(expense, spec.rounding.base)


def _caveats(context: Context) -> list[str]:
    """The claims that no peril pays for, and each peril's own caveats."""
    caveats = caveats_on_data(context)
    for name, peril in context.by_peril.items():
        caveats += [of_peril(name, caveat) for caveat in peril.proposal.caveats]
    return caveats


def _previous_label(context: Context) -> str | None:
    if not (previous := context.previous_tariff):
        return None
    if previous.target != context.review.published_target:
        note = f"The previous tariff is one of {previous.target}, so it is not compared with this one."
        context.record.notes.append(note)
        return None
    return previous.label
