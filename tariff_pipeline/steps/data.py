"""From the source files to the cells."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from tariff_pipeline.errors import CheckError
from tariff_pipeline.ingest.aggregate import Aggregate, aggregate
from tariff_pipeline.ingest.load import load_table
from tariff_pipeline.reading.files import describe_sources, tables_of
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import Summed
from tariff_pipeline.storage.files import checksum, stamp


def source(context: Context) -> None:
    record = context.record
    record.content = files = describe_sources(context.review, context.graph.year)
    record.figures = {"files": len(files), "bytes": sum(file["bytes"] for file in files)}
    first: dict[str, str] = {}
    for file in files:
        if (twin := first.setdefault(file["table"] + file["sha256"], file["path"])) != file["path"]:
            record.notes.append(f"{file['path']} is a copy of {twin}, and both are counted. Check the `path`.")
    context.preview = pd.DataFrame(files)
    context.describe(context.preview)


def load(context: Context) -> None:
    table = context.subject
    context.record.content = bands = context.graph.inherited(table)
    with source_files(context, table) as paths:
        loaded = load_table(context.review, table, paths, context.draft(f"{table}.duckdb"), bands)
    context.record.data, context.record.notes = asdict(loaded), loaded.notes
    context.record.figures = {"rows": loaded.rows}
    context.rows, context.schema = loaded.rows, loaded.columns


@contextmanager
def source_files(context: Context, table: str) -> Iterator[list[Path]]:
    """The files that `source` recorded. They must be those still, from before they are read until after."""
    recorded = {
        context.review.file.parent / f["path"]: f["sha256"]
        for f in context.inputs["source"].content
        if f["table"] == table
    }

    def check(unchanged: dict[Path, bool]) -> None:
        for path in (path for path, same in unchanged.items() if not same):
            raise CheckError(
                f"{path} has changed since its hash was taken. When it is complete, run again from `source`."
            )

    before = {path: path.is_file() and stamp(path) for path in recorded}
    check({path: path.is_file() and checksum(path) == sha256 for path, sha256 in recorded.items()})
    try:
        yield list(recorded)
    finally:
        check({path: path.is_file() and stamp(path) == own for path, own in before.items()})


def cells(context: Context) -> None:
    review, record = context.review, context.record
    stored = {t: (context.graph.folder.path / f"{t}.duckdb", context.loaded(t)) for t in tables_of(review)}
    result = aggregate(review, context.graph.year, stored, context.workspace)
    context.write("cells", result.cells)
    if result.folds is not None:
        context.write("folds", result.folds)
    context.write("rejected", result.rejected)
    context.write("reconciliation", result.reconciliation)
    record.findings, record.notes, context.preview = result.findings, result.notes, result.reconciliation
    record.figures = {measure: result.cells[measure].sum() for measure in review.measures}
    record.figures |= {"rows": result.cells["rows"].sum(), "rows_set_aside": len(result.rejected)}
    record.notes = [*_left_out(result), *record.notes]
    levels = {name: list(result.cells[name].cat.categories) for name in review.factors}
    Summed(
        levels=levels, years=sorted(result.cells["year"].unique().tolist()), size_variation=result.size_variation
    ).store(record)


def _left_out(result: Aggregate) -> Iterator[str]:
    """What is set aside or filtered, for the console."""
    for step in result.reconciliation.query("step in ('set aside', 'filtered') and rows > 0").to_dict("records"):
        amount = f", with claims of {step['claim_amount']:,.0f}" if abs(step["claim_amount"]) > 0 else ""
        where = "; rejected.parquet says why" if step["step"] == "set aside" else ""
        yield f"{step['rows']:,} rows of the {step['table']} were {step['step']}{amount}{where}."
