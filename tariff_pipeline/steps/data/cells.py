"""Sum the loaded rows to cells, and store these with their reconciliation."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from tariff_pipeline.ingest.across_perils import check_exceptions, list_exceptions, reconcile_perils
from tariff_pipeline.ingest.aggregate import Aggregate, aggregate
from tariff_pipeline.ingest.peril_rows import claim_measures
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import Capping, CellsResult


def sum_cells(context: Context) -> None:
    """Make the cells of a review without perils, or those of one peril."""
    summed = aggregate(context.review, context.graph.year, context.stored_rows(), context.workspace)
    _store(context, summed, _capping(context.review, summed))
    if summed.folds is not None:
        context.write("folds", summed.folds)
    if summed.exceptions is not None:
        context.write("uncovered", summed.exceptions)
    if summed.large_losses:
        context.write("large_losses", summed.large_losses.thresholds)


def sum_cells_of_all_perils(context: Context) -> None:
    """Sum the whole book's exposure and premium, and check that every claim is in exactly one peril."""
    review = context.review
    book = aggregate(review.whole_book, context.graph.year, context.stored_rows(), context.workspace)
    assert book.exceptions is not None

    def by_peril(table: str) -> dict[str, pd.DataFrame]:
        return {name: peril.read(table) for name, peril in context.by_peril.items()}

    reconciliation, balances = reconcile_perils(
        review, book.reconciliation, book.exceptions, by_peril("reconciliation")
    )
    reconciled, *other_findings = book.findings
    if not balances:
        problem = "The perils' claims do not add up to what was read. This is a fault of the program."
        reconciled = replace(reconciled, passed=False, message=problem)
    exceptions = list_exceptions(review, book.exceptions, by_peril("uncovered"))
    reported = pd.concat(by_peril("by_year").values()).query("step == 'reported'")
    reported_claims = reported[claim_measures(review)[-1]].sum()
    # A row may be unreadable for one peril alone.
    rejected = pd.concat([book.rejected, *by_peril("rejected").values()]).drop_duplicates(["table", "file", "line"])
    claim_columns = ["claim_count", "claim_amount"]  # They are in the perils' cells.
    book = replace(
        book,
        cells=book.cells.drop(columns=claim_columns, errors="ignore"),
        by_year=book.by_year.drop(columns=claim_columns, errors="ignore"),
        rejected=rejected.reset_index(drop=True),
        reconciliation=reconciliation,
        findings=[reconciled, *other_findings, *check_exceptions(review, exceptions, reported_claims)],
    )
    _store(context, book, capping=None)
    context.write("peril_exceptions", exceptions)


def _store(context: Context, summed: Aggregate, capping: Capping | None) -> None:
    review, record = context.review, context.record
    context.write("cells", summed.cells)
    context.write("rejected", summed.rejected)
    context.write("reconciliation", summed.reconciliation)
    context.write("by_year", summed.by_year)
    context.preview = summed.reconciliation

    in_cells = summed.reconciliation.iloc[-1].dropna()
    totals = {measure: in_cells[measure] for measure in review.measures if measure in in_cells}
    record.figures = totals | {"rows": summed.cells["rows"].sum(), "rows_set_aside": len(summed.rejected)}
    if capping:
        record.figures |= capping.model_dump(exclude_none=True)
    record.findings = summed.findings
    record.notes = list(summed.notes) if review.peril else [*_notes_on_rows_left_out(summed), *summed.notes]
    CellsResult(
        cells=len(summed.cells if summed.folds is None else summed.folds),
        levels={name: list(summed.cells[name].cat.categories) for name in review.factors},
        years=sorted(summed.cells["year"].unique().tolist()),
        totals=totals,
        capping=capping,
        size_variation=summed.size_variation,
        relative_variance=summed.large_losses.relative_variance if summed.large_losses else None,
    ).store(record)


def _capping(review: Review, summed: Aggregate) -> Capping | None:
    if not (summed.large_losses and (review.claims or review.policies).cap):
        return None
    thresholds = summed.large_losses.thresholds
    amounts = summed.reconciliation.set_index("step")["claim_amount"]
    spread = float(amounts.get("excess spread", 0))
    return Capping(
        claims_capped=thresholds["claims_above"][thresholds["is_cap"]].sum(),
        excess=-float(amounts["large claims capped"]) + 0.0,  # Adding zero turns -0.0 into 0.0.
        excess_load=spread / (amounts["in cells"] - spread),
        excess_per_exposure=spread / summed.cells["exposure"].sum() if "exposure" in summed.cells else None,
    )


def _notes_on_rows_left_out(summed: Aggregate) -> Iterator[str]:
    for step in summed.reconciliation.query("step in ('set aside', 'filtered') and rows > 0").to_dict("records"):
        amount = f", with claims of {step['claim_amount']:,.0f}" if abs(step["claim_amount"]) > 0 else ""
        where = "; rejected.parquet says why" if step["step"] == "set aside" else ""
        yield f"{step['rows']:,} rows of the {step['table']} were {step['step']}{amount}{where}."
