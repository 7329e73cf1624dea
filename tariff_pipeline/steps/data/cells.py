"""Adjust the reported sums, which gives the cells, and store these with their reconciliation."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from tariff_pipeline.ingest.across_perils import check_exceptions, list_exceptions, reconcile_perils
from tariff_pipeline.ingest.adjustments import AdjustedCells, Factors, adjust, typed_factors
from tariff_pipeline.ingest.aggregate import Sums
from tariff_pipeline.ingest.peril_rows import claim_measures
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.sums import reported_sums
from tariff_pipeline.steps.projection.history import cost_time
from tariff_pipeline.steps.results import (
    Capping,
    CellsResult,
    DevelopmentResult,
    OnLevelResult,
    Projection,
    TrendResult,
)


def sum_cells(context: Context) -> None:
    """Make the cells of a review without perils, or those of one peril."""
    factors = _factors(context, context.review)
    adjusted = adjust(reported_sums(context), context.review, factors)
    sums = adjusted.sums
    _store(context, adjusted, factors, _capping(context.review, sums))
    if adjusted.folds is not None:
        context.write("folds", adjusted.folds)
    if sums.exceptions is not None:
        context.write("uncovered", sums.exceptions)
    if sums.large_losses:
        context.write("large_losses", sums.large_losses.thresholds)


def sum_cells_of_all_perils(context: Context) -> None:
    """Sum the whole book's exposure and premium, and check that every claim is in exactly one peril."""
    review = context.review
    factors = _factors(context, review.whole_book)
    adjusted = adjust(reported_sums(context), review.whole_book, factors)
    book = adjusted.sums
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
    book = replace(
        book,
        rejected=rejected.reset_index(drop=True),
        reconciliation=reconciliation,
        findings=[reconciled, *other_findings, *check_exceptions(review, exceptions, reported_claims)],
    )
    claim_columns = ["claim_count", "claim_amount"]  # They are in the perils' cells.
    adjusted = replace(
        adjusted,
        cells=adjusted.cells.drop(columns=claim_columns, errors="ignore"),
        by_year=adjusted.by_year.drop(columns=claim_columns, errors="ignore"),
        sums=book,
    )
    _store(context, adjusted, factors, capping=None)
    context.write("peril_exceptions", exceptions)


def _factors(context: Context, review: Review) -> Factors:
    """The factors that the review file lists, or those of the steps that have worked them out."""
    factors, inputs = typed_factors(review), context.inputs
    if "development" in inputs:
        development = DevelopmentResult.of(inputs["development"])
        factors = replace(factors, development=development.factors, large_claim_lag=development.large_claim_lag)
    if "on_level" in inputs:
        factors = replace(factors, on_level=OnLevelResult.of(inputs["on_level"]).factors)
    if "trend" in inputs:
        factors = replace(factors, trend=TrendResult.of(inputs["trend"]).factors)
    return factors


def _projection(context: Context, factors: Factors, years: list[int]) -> Projection:
    if "trend" in context.inputs:
        return TrendResult.of(context.inputs["trend"]).projection
    middle_of_experience = sum(years) / len(years) + 0.5 + context.review.loss_delay
    years_carried = cost_time(context.review, context.graph.year) - middle_of_experience
    return Projection(is_developed=bool(factors.development), years_carried=years_carried)


def _store(context: Context, adjusted: AdjustedCells, factors: Factors, capping: Capping | None) -> None:
    review, record, sums = context.review, context.record, adjusted.sums
    years = sorted(adjusted.cells["year"].unique().tolist())
    context.write("cells", adjusted.cells)
    context.write("rejected", sums.rejected)
    context.write("reconciliation", sums.reconciliation)
    context.write("by_year", adjusted.by_year)
    context.preview = sums.reconciliation

    in_cells = sums.reconciliation.iloc[-1].dropna()
    totals = {measure: in_cells[measure] for measure in review.measures if measure in in_cells}
    record.figures = totals | {"rows": adjusted.cells["rows"].sum(), "rows_set_aside": len(sums.rejected)}
    if capping:
        record.figures |= capping.model_dump(exclude_none=True)
    record.findings = sums.findings
    record.notes = list(sums.notes) if review.peril else [*_notes_on_rows_left_out(sums), *sums.notes]
    CellsResult(
        cells=len(adjusted.cells if adjusted.folds is None else adjusted.folds),
        levels={name: list(adjusted.cells[name].cat.categories) for name in review.factors},
        years=years,
        totals=totals,
        capping=capping,
        on_level=factors.on_level,
        projection=_projection(context, factors, years),
        size_variation=sums.size_variation,
        relative_variance=sums.large_losses.relative_variance if sums.large_losses else None,
    ).store(record)


def _capping(review: Review, sums: Sums) -> Capping | None:
    if not (sums.large_losses and (review.claims or review.policies).cap):
        return None
    thresholds = sums.large_losses.thresholds
    amounts = sums.reconciliation.set_index("step")["claim_amount"]
    spread = float(amounts.get("excess spread", 0))
    return Capping(
        claims_capped=thresholds["claims_above"][thresholds["is_cap"]].sum(),
        excess=-float(amounts["large claims capped"]) + 0.0,  # Adding zero turns -0.0 into 0.0.
        excess_load=spread / (amounts["in cells"] - spread),
        excess_per_exposure=spread / sums.cells["exposure"].sum() if "exposure" in sums.cells else None,
    )


def _notes_on_rows_left_out(sums: Sums) -> Iterator[str]:
    for step in sums.reconciliation.query("step in ('set aside', 'filtered') and rows > 0").to_dict("records"):
        amount = f", with claims of {step['claim_amount']:,.0f}" if abs(step["claim_amount"]) > 0 else ""
        where = "; rejected.parquet says why" if step["step"] == "set aside" else ""
        yield f"{step['rows']:,} rows of the {step['table']} were {step['step']}{amount}{where}."
