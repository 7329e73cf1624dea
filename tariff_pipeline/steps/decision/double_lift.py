"""The proposed prices against today's, policy by policy, on claims that the tariff had not seen."""

from pathlib import Path

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.double_lift import DoubleLift, double_lift
from tariff_models.factors import positions
from tariff_models.scatter import Scatter
from tariff_models.targets import MEASURES
from tariff_pipeline.database import Database, connect
from tariff_pipeline.ingest.aggregate import FOLDS
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.ingest.loaded import column_prefix
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.reading.formats.table import literal_glob
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.models.holdout import held_out_cells
from tariff_pipeline.steps.models.stored import stored_held_out_rates


def double_lift_against_today(context: Context, database: Database, old: str) -> DoubleLift | None:
    """Return the double lift against today's prices, which are the column `old` of the table `policy_changes`.

    None where the tariff has no refit, or the year no claims.
    """
    paths = [_store_held_out_policies(part) for part in context.by_peril.values()]
    if not all(paths):
        return None
    sums = database.run(
        "impact/double_lift.sum_by_prices",
        paths=[literal_glob(path) for path in paths if path],
        expense=context.added_to_parts,
        minimum=context.minimum_rate,
        old=old,
    ).df()
    if not sums["claims"].sum() > 0:
        return None
    rows, weight, claims, proposed, today, claims_squared, weight_by_claims, weight_squared = sums.to_numpy().T
    rate = claims / weight
    # The sums of r * r and of r * weight, where a policy's residual is r = claims - rate * weight.
    residuals_squared = claims_squared - 2 * rate * weight_by_claims + rate**2 * weight_squared
    residuals_by_weight = weight_by_claims - rate * weight_squared
    scatter = Scatter(rows, residuals_squared, residuals_by_weight, weight_squared)
    cells = Cells((), (), weight, rate, context.proposal.target, scatter=scatter)
    return double_lift(cells, proposed / weight, today / weight)


def previous_saw_held_out(context: Context) -> bool:
    """Whether the previous tariff was fitted to the latest year's claims. Without years, the same files show that."""
    book = context.whole_book
    if not (folder := book.graph.previous()):
        return False
    previous = read_manifest(folder)
    has_same_files = {file["sha256"] for file in previous["inputs"]} == {file["sha256"] for file in book.source_files}
    is_undated = not book.review.policies.has_years
    return book.cells_result.years[-1] in previous["experience_years"] or (is_undated and has_same_files)


def _store_held_out_policies(context: Context) -> Path | None:
    """Write each policy's claims and held-out price for one peril, and return the file, which serves the total too."""
    path = context.workspace / f"{column_prefix(context.peril)}held_out.parquet"
    if path.exists():
        return path
    experience = Experience(context)
    rates = _held_out_rates(context, experience)
    if rates is None:
        return None
    latest = experience.years[-1]
    claims, weight = MEASURES[context.proposal.target]
    by_year = context.read("by_year")
    claims_after_step = by_year[by_year["year"] == latest].set_index("step")[claims]
    before_adjustments = claims_after_step.get("large claims capped", claims_after_step.iloc[0])
    with connect(context.workspace) as database:
        entries = Entries.attach(database, context.review, context.graph.year, context.stored_rows())
        entries.plan.folds = 0 if experience.folds is None else FOLDS
        entries.enter_policies()
        entries.join_claims()
        database.connection.register("held_out_rates", rates)
        entries.run(
            "impact/double_lift.store_held_out",
            path=path,
            year=latest,
            claims=claims,
            weight=weight,
            capped=claims == "claim_amount" and entries.plan.capped,
            adjustment=float(claims_after_step.iloc[-1] / before_adjustments) if before_adjustments else 1.0,
        )
    return path


def _held_out_rates(context: Context, experience: Experience) -> pd.DataFrame | None:
    """Return the latest year's held-out rates, by the stored codes of the factors and the fold.

    They include the loadings, as today's prices do.
    """
    rates = stored_held_out_rates(context, "selection")
    if rates is None:
        return None
    stored_levels = context.loaded("policies").levels
    samples, is_latest, held_out = [], [], []
    for sample in experience.held_out:
        cells = held_out_cells(experience, context.proposal.target, sample)
        held_out.append(cells)
        codes = {
            f"f{i}": positions(cells.factor(name).levels, levels)[cells.codes_of(name)]
            for i, (name, levels) in enumerate(stored_levels.items())
        }
        samples.append(pd.DataFrame(codes).assign(fold=sample.value if sample.column == "fold" else 0))
        years = cells.levels_frame()["year"] if "year" in cells.names else None
        is_latest.append(np.ones(len(cells), bool) if years is None else years == str(experience.years[-1]))
    if len(held_out) > 1:
        rates = _at_one_level(held_out, rates)
    loadings = context.review.selection.loadings
    gross_rates = (rates + loadings.fixed_expense) / (1 - loadings.expenses - loadings.profit)
    return pd.concat(samples, ignore_index=True).assign(rate=gross_rates)[np.concatenate(is_latest)]


def _at_one_level(folds: list[Cells], rates: Floats) -> Floats:
    """Bring each fold's rates to the level of all the claims.

    A fold with many claims leaves few to its refit. Those low rates would count against the tariff's shape.
    """
    claims, weight = np.array([(cells.claims.sum(), cells.weight.sum()) for cells in folds]).T
    rate_of_rest = (claims.sum() - claims) / (weight.sum() - weight)
    to_level = ratio(np.full(len(folds), claims.sum() / weight.sum()), rate_of_rest, otherwise=1.0)
    return np.asarray(rates * np.repeat(to_level, [len(cells) for cells in folds]))
