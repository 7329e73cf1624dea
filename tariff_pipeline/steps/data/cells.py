"""From the source files to the cells."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from tariff_pipeline.errors import CheckError
from tariff_pipeline.ingest.aggregate import Aggregate, aggregate
from tariff_pipeline.ingest.load import load_table
from tariff_pipeline.reading.remote import extracts
from tariff_pipeline.reading.sources import describe_file, describe_sources
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import Summed
from tariff_pipeline.urls import is_url


def source(context: Context) -> None:
    review, year, record = context.review, context.graph.year, context.record
    with extracts.fetching(review, context.workspace):
        record.content = files = describe_sources(review, year)
        for table in (table for table in review.tables if getattr(review, table).is_remote):
            # The steps that follow read these, since the source may change meanwhile.
            kept = context.draft(f"{extracts.FOLDER}/{table}")
            shutil.copytree(extracts.fetched(review, table, year), kept, copy_function=_link)
    record.figures = {"files": len(files), "bytes": sum(file["bytes"] or 0 for file in files)}
    first: dict[str, str] = {}
    for file in files:
        if (twin := first.setdefault(file["table"] + file["sha256"], file["path"])) != file["path"]:
            record.notes.append(f"{file['path']} is a copy of {twin}, and both are counted. Check the `path`.")
    context.preview = pd.DataFrame(files)
    context.describe(context.preview)


def load(context: Context) -> None:
    table = context.subject
    context.record.content = bands = context.inherited()
    with source_files(context, table) as paths:
        loaded = load_table(context.review, table, paths, context.draft(f"{table}.duckdb"), bands)
    context.record.data, context.record.notes = asdict(loaded), loaded.notes
    context.record.figures, context.record.left_out = {"rows": loaded.rows}, loaded.left_out
    context.rows, context.schema = loaded.rows, loaded.columns


@contextmanager
def source_files(context: Context, table: str) -> Iterator[list[Path]]:
    """The files that `source` recorded. They must be those still, from before they are read until after."""
    review, paths, recorded = context.review, [], {}
    for file in (file for file in context.inputs["source"].content if file["table"] == table):
        if "query" in file or is_url(file["path"]):
            paths.append(context.graph.folder.path / extracts.FOLDER / table / extracts.local_name(file["path"]))
        else:
            paths.append(review.file.parent / file["path"])
            recorded[paths[-1]] = file

    def check() -> None:
        for path, file in recorded.items():
            if not (path.is_file() and describe_file(review, table, path) == file):
                raise CheckError(
                    f"{path} has changed since its hash was taken. When it is complete, run again from `source`."
                )

    check()
    try:
        yield paths
    finally:
        check()


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def cells(context: Context) -> None:
    result = aggregate(context.review, context.graph.year, context.stored_rows(), context.workspace)
    store_cells(context, result)
    if result.folds is not None:
        context.write("folds", result.folds)
    if result.exceptions is not None:
        context.write("uncovered", result.exceptions)
    if result.large_losses:
        context.write("large_losses", result.large_losses.thresholds)
        context.record.figures |= _capping(context.review, result, result.large_losses.thresholds)


def store_cells(context: Context, result: Aggregate) -> None:
    review, record = context.review, context.record
    for name in ("cells", "rejected", "reconciliation", "by_year"):
        context.write(name, getattr(result, name))
    record.findings, context.preview = result.findings, result.reconciliation
    final = result.reconciliation.iloc[-1].dropna()
    record.figures = {measure: final[measure] for measure in review.measures if measure in final}
    record.figures |= {"rows": result.cells["rows"].sum(), "rows_set_aside": len(result.rejected)}
    record.notes = [*([] if review.peril else _left_out(result)), *result.notes]
    Summed(
        cells=len(result.cells if result.folds is None else result.folds),
        levels={name: list(result.cells[name].cat.categories) for name in review.factors},
        years=sorted(result.cells["year"].unique().tolist()),
        size_variation=result.size_variation,
        relative_variance=result.large_losses.relative_variance if result.large_losses else None,
    ).store(record)


def _capping(review: Review, result: Aggregate, thresholds: pd.DataFrame) -> dict[str, float]:
    """How many claims were capped, and what their excess adds to the rate once it is developed and trended."""
    if not (review.claims or review.policies).cap:
        return {}
    steps = result.reconciliation.set_index("step")["claim_amount"]
    spread, exposure = float(steps.get("excess spread", 0)), result.cells.get("exposure")
    return {
        "claims_capped": float(thresholds["claims_above"][thresholds["is_cap"]].sum()),
        "excess": -float(steps["large claims capped"]) + 0.0,
        "excess_load": spread / (steps["in cells"] - spread),
    } | ({} if exposure is None else {"excess_per_exposure": spread / exposure.sum()})


def _left_out(result: Aggregate) -> Iterator[str]:
    """What is set aside or filtered, for the console."""
    for step in result.reconciliation.query("step in ('set aside', 'filtered') and rows > 0").to_dict("records"):
        amount = f", with claims of {step['claim_amount']:,.0f}" if abs(step["claim_amount"]) > 0 else ""
        where = "; rejected.parquet says why" if step["step"] == "set aside" else ""
        yield f"{step['rows']:,} rows of the {step['table']} were {step['step']}{amount}{where}."
