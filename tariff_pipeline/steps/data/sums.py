"""Sum the loaded rows to cells as they were reported.

A review that projects its claims has this as a step of its own, so that a change of trend reads no row again.
"""

import pandas as pd

from tariff_pipeline.database import Database, connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.aggregate import Sums, sum_rows
from tariff_pipeline.ingest.plan import ON_LEVEL_PREMIUM
from tariff_pipeline.ingest.sizes import LargeLosses
from tariff_pipeline.ingest.triangles import ClaimHistory
from tariff_pipeline.published.quotes import rate_source_rows
from tariff_pipeline.published.tariff import Published, load_tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.loading import unchanged_sources
from tariff_pipeline.steps.results import SumsResult


def store_sums(context: Context) -> None:
    context.record.content = context.graph.rerated_by(context.peril)
    sums = _sum_rows(context)
    tables = {
        "cells": sums.cells,
        "earlier_cells": sums.earlier_cells,
        "rejected": sums.rejected,
        "reconciliation": sums.reconciliation,
        "exceptions": sums.exceptions,
        "large_losses": sums.large_losses.thresholds if sums.large_losses else None,
        **(sums.claim_history._asdict() if sums.claim_history else {}),
    }
    for name, table in tables.items():
        if table is not None:
            context.write(f"sums/{name}", table)
    context.preview = sums.reconciliation
    context.record.figures = {measure: sums.cells[measure].sum() for measure in context.review.measures}
    SumsResult(
        has_folds=sums.has_folds,
        findings=sums.findings,
        notes=sums.notes,
        size_variation=sums.size_variation,
        relative_variance=sums.large_losses.relative_variance if sums.large_losses else None,
        surplus_exposure=sums.surplus_exposure,
    ).store(context.record)


def reported_sums(context: Context) -> Sums:
    """The sums that the step `sums` has stored or, in a review without it, those of the rows."""
    if "sums" not in context.inputs:
        return _sum_rows(context)
    result = SumsResult.of(context.inputs["sums"])

    def table(name: str) -> pd.DataFrame:
        return context.read(f"sums/{name}")

    has_sizes, has_history = context.has("sums/large_losses"), context.has("sums/movements")
    return Sums(
        cells=_read_cells(context, "sums/cells"),
        has_folds=result.has_folds,
        rejected=table("rejected"),
        reconciliation=table("reconciliation"),
        findings=result.findings,
        notes=result.notes,
        size_variation=result.size_variation,
        large_losses=LargeLosses(table("large_losses"), result.relative_variance) if has_sizes else None,
        exceptions=table("exceptions") if context.has("sums/exceptions") else None,
        surplus_exposure=result.surplus_exposure,
        earlier_cells=_read_cells(context, "sums/earlier_cells") if context.has("sums/earlier_cells") else None,
        claim_history=ClaimHistory(*map(table, ClaimHistory._fields)) if has_history else None,
    )


def _read_cells(context: Context, name: str) -> pd.DataFrame:
    """Read cells, with the levels that occur in their order."""
    cells = context.read(name, categorical=tuple(context.review.factors))
    for factor, levels in context.loaded("policies").levels.items():
        column = cells[factor].astype("category")  # An empty table does not keep its types.
        occurring = set(column.cat.categories)
        cells[factor] = column.cat.set_categories([level for level in levels if level in occurring])
    return cells


def _sum_rows(context: Context) -> Sums:
    review = context.review.whole_book if context.review.perils else context.review
    is_rerated = review.adjustments.on_level == "rerate"
    with connect(context.workspace) as database:
        previous = _rate_by_tariff_in_force(context, database) if is_rerated else None
        sums = sum_rows(database, review, context.graph.year, context.stored_rows())
        if previous and sums.surplus_exposure:
            _charge_policies_once(context, database, previous, sums)
    return sums


def _charge_policies_once(context: Context, database: Database, previous: Published, sums: Sums) -> None:
    """Take the expense and minimum of a policy's further rows off each year's premium, from all cells alike."""
    policies = context.review.policies
    if policies.is_dated_ledger or not all(map(previous.cover, previous.parts)):
        raise _cannot_rerate(context, "Some rows hold only a part of their policy's cover")
    charges = {"expense": previous.fixed_expense, "minimum": previous.minimum_rate}
    surplus = dict(database.run("cells/perils.rerated_surplus", **charges).fetchall())
    for cells in (sums.cells, sums.earlier_cells):
        if cells is not None:
            of_year = cells.groupby("year")[ON_LEVEL_PREMIUM].transform("sum")
            overcharged = cells["year"].map(surplus).astype(float).fillna(0)
            cells[ON_LEVEL_PREMIUM] *= (1 - overcharged / of_year).fillna(1)


def _rate_by_tariff_in_force(context: Context, database: Database) -> Published:
    folder = context.graph.previous(context.peril)
    if not folder:
        lacking = "The previous tariff lacks this peril" if context.graph.previous() else "There is no previous tariff"
        raise _cannot_rerate(context, lacking)
    previous = load_tariff(folder)
    if not previous.gives_premiums:
        raise _cannot_rerate(context, f"{previous.label} has no loadings, so its rates are no premiums")
    with unchanged_sources(context, "policies") as paths:
        rate_source_rows(database, previous, paths, context.review.policies)
    return previous


def _cannot_rerate(context: Context, reason: str) -> InputError:
    return InputError(
        f"{context.review.place('adjustments', 'on_level')}: {reason}, and the policies cannot be rerated. "
        "Give the `changes` of rate instead, or name the tariff in force in `publish.previous`."
    )
