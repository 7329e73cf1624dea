"""The steps that bring the perils together: their claims, and their tariffs."""

from dataclasses import replace

import pandas as pd

from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.ingest.across_perils import check_exceptions, list_exceptions, reconcile_perils
from tariff_pipeline.ingest.aggregate import aggregate
from tariff_pipeline.ingest.check_names import PERIL_CHECKS
from tariff_pipeline.ingest.peril_rows import claim_measures
from tariff_pipeline.published.tariff import load_tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.cells import store_cells
from tariff_pipeline.steps.results import Proposal
from tariff_pipeline.steps.selection.rate_level import write_total_rate_level


def cells(context: Context) -> None:
    review = context.review
    whole = aggregate(review.whole_book, context.graph.year, context.stored_rows(), context.workspace)
    assert whole.exceptions is not None

    def of_each(table: str) -> dict[str, pd.DataFrame]:
        return {name: part.read(table) for name, part in context.parts.items()}

    steps, balanced = reconcile_perils(review, whole.reconciliation, whole.exceptions, of_each("reconciliation"))
    exceptions = list_exceptions(review, whole.exceptions, of_each("uncovered"))
    reported = pd.concat(of_each("by_year").values()).query("step == 'reported'")[claim_measures(review)[-1]].sum()
    first, *rest = whole.findings
    if not balanced:
        problem = "The perils' claims do not add up to what was read. This is a fault of the program."
        first = replace(first, passed=False, message=problem)
    # A row may be unreadable for one peril alone.
    rejected = pd.concat([whole.rejected, *of_each("rejected").values()]).drop_duplicates(["table", "file", "line"])
    claims = ["claim_count", "claim_amount"]  # They are in the perils' cells.
    book = replace(
        whole,
        cells=whole.cells.drop(columns=claims, errors="ignore"),
        by_year=whole.by_year.drop(columns=claims, errors="ignore"),
        rejected=rejected.reset_index(drop=True),
        reconciliation=steps,
        findings=[first, *rest, *check_exceptions(review, exceptions, reported)],
    )
    store_cells(context, book)
    context.write("peril_exceptions", exceptions)


def selection(context: Context) -> None:
    review, record, spec = context.review, context.record, context.review.selection
    record.content = context.inherited()
    expense = spec.loadings.fixed_expense / (1 - spec.loadings.expenses - spec.loadings.profit)
    expense = expense if spec.rounding.base is None else round(expense, spec.rounding.base)
    exposure, claims = context.read("by_year").query("step == 'reported'")["exposure"].sum(), claim_measures(review)[-1]
    claims = "claim_count" if review.published_target == "frequency" else claims
    rows = [
        {
            "peril": name,
            **part.proposal.figures,
            **{key: part.inputs["cells"].figures[key] for key in ("exposure", claims)},
        }
        for name, part in context.parts.items()
    ]
    perils = pd.DataFrame(rows).astype({"holdout_gain": float})
    collected = perils["average_rate"] * perils["exposure"]
    perils["share_of_rate"] = collected / (collected.sum() + expense * exposure)
    caveats = [f.message for f in context.inputs["cells"].findings if f.name in PERIL_CHECKS and not f.passed]
    caveats += [of_peril(name, caveat) for name, part in context.parts.items() for caveat in part.proposal.caveats]
    previous = load_tariff(path) if (path := context.graph.previous()) else None
    if previous and previous.target != review.published_target:
        record.notes.append(f"The previous tariff is one of {previous.target}, so it is not compared with this one.")
        previous = None
    proposal = Proposal(
        target=review.published_target,
        model=", ".join(perils["model"].unique()),
        reason=f"the sum of {len(perils)} perils",
        controls={},
        previous=previous.label if previous else None,
        base_rate=None,
        average_rate=collected.sum() / exposure + expense,
        fixed_expense=expense,
        balance=perils["balance"] @ perils[claims] / perils[claims].sum(),
        caveats=caveats,
        holdout_gain=None,
    )
    proposal.store(record)
    record.figures, context.preview = proposal.figures, perils
    record.findings = [Finding("promises", not caveats, " ".join(caveats) or "The total and every rule hold.")]
    context.write("selection/perils", perils)
    write_total_rate_level(context)
    context.graph.folder.keep_only(set(context.graph.steps))
    summary = pd.DataFrame([proposal.figures | {"caveats": " ".join(caveats)}])
    context.write("selection/summary", summary.astype({"base_rate": float, "holdout_gain": float}))
