"""The proposed prices against today's, policy by policy, on claims that the tariff had not seen."""

from pathlib import Path

import numpy as np
import pandas as pd

from tariff_models.cells import Cells
from tariff_models.double_lift import DoubleLift, double_lift
from tariff_models.factors import positions
from tariff_models.scatter import Scatter
from tariff_models.targets import MEASURES
from tariff_pipeline.database import Database, connect
from tariff_pipeline.ingest.aggregate import FOLDS, attach_rows, make_entries
from tariff_pipeline.ingest.loaded import owner_of
from tariff_pipeline.reading.formats.table import literal_glob
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.holdout import held_out_cells
from tariff_pipeline.steps.models.stored import stored_held_out_rates


def against_today(context: Context, database: Database, old: str) -> DoubleLift | None:
    """`old` is a column of the table `policy_changes`. None where the tariff has no refit, or the year no claims."""
    paths = [_priced_policies(part) for part in context.parts.values()]
    if not all(paths):
        return None
    expense = context.proposal.fixed_expense if context.review.perils else 0.0
    sums = database.run(
        "impact/double_lift", paths=[literal_glob(p) for p in paths if p], expense=expense, old=old
    ).df()
    if not sums["claims"].sum() > 0:
        return None
    rows, weight, claims, new, today, squares, products, weights = sums.to_numpy().T
    rate = claims / weight
    scatter = Scatter(rows, squares - 2 * rate * products + rate**2 * weights, products - rate * weights, weights)
    return double_lift(
        Cells((), (), weight, rate, context.proposal.target, scatter=scatter), new / weight, today / weight
    )


def _priced_policies(context: Context) -> Path | None:
    """A file of one peril's policies, which serves the total too."""
    path = context.workspace / f"{owner_of(context.peril)}held_out.parquet"
    if path.exists():
        return path
    experience = Experience(context)
    if (rates := _rates_of_cells(context, experience)) is None:
        return None
    latest = experience.years[-1]
    claims, weight = MEASURES[context.proposal.target]
    steps = context.read("by_year").query("year == @latest").set_index("step")[claims]
    capped = steps.get("large claims capped", steps.iloc[0])
    with connect(context.workspace) as database:
        values = attach_rows(database, context.review, context.graph.year, context.stored_rows())
        values["folds"] = 0 if experience.folds is None else FOLDS
        make_entries(database, values)
        database.connection.register("held_out_rates", rates)
        database.run(
            "impact/held_out",
            path=path,
            latest=latest,
            claims_name=claims,
            weight_name=weight,
            capped=claims == "claim_amount" and "excess" in values["sums"],
            adjusted=float(steps.iloc[-1] / capped) if capped else 1.0,
            **values,
        )
    return path


def _rates_of_cells(context: Context, experience: Experience) -> pd.DataFrame | None:
    """By the stored codes of the factors, and the fold. They are loaded, as today's prices are."""
    if (rates := stored_held_out_rates(context, "selection")) is None:
        return None
    stored, parts, latest = context.loaded("policies").levels, [], []
    for sample in experience.held_out:
        cells = held_out_cells(experience, context.proposal.target, sample)
        codes = {
            f"f{i}": positions(cells.factor(name).levels, levels)[cells.codes_of(name)]
            for i, (name, levels) in enumerate(stored.items())
        }
        parts.append(pd.DataFrame(codes).assign(fold=sample.value if sample.column == "fold" else 0))
        years = cells.levels_frame()["year"] if "year" in cells.names else None
        latest.append(np.ones(len(cells), bool) if years is None else years == str(experience.years[-1]))
    loadings = context.review.selection.loadings
    loaded = (rates + loadings.fixed_expense) / (1 - loadings.expenses - loadings.profit)
    return pd.concat(parts, ignore_index=True).assign(rate=loaded)[np.concatenate(latest)]
