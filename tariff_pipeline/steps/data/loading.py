"""Record the source files, and load their rows into DuckDB."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from tariff_pipeline.errors import CheckError
from tariff_pipeline.ingest.load import load_table
from tariff_pipeline.reading.remote import extracts
from tariff_pipeline.reading.sources import SourceFile, describe_file, describe_sources
from tariff_pipeline.steps.context import Context
from tariff_pipeline.urls import is_url


def record_sources(context: Context) -> None:
    """Hash each source, and keep a copy of those that are remote."""
    review, year, record = context.review, context.graph.year, context.record
    with extracts.fetching(review, context.workspace):
        files = describe_sources(review, year)
        for table in review.tables:
            if getattr(review, table).is_remote:
                # Later steps read the copy, since the source may change meanwhile.
                copy = context.output_path(f"{extracts.FOLDER}/{table}")
                shutil.copytree(extracts.fetched(review, table, year), copy, copy_function=_link_or_copy)
    record.content = files
    record.figures = {"files": len(files), "bytes": sum(file["bytes"] or 0 for file in files)}
    record.notes += _notes_on_duplicates(files)
    context.preview = pd.DataFrame(files)
    context.describe(context.preview)


def load_rows(context: Context) -> None:
    """Load the policies or the claims into a DuckDB file of typed rows."""
    table, record = context.subject, context.record
    bands = context.graph.previous_bands() if table == "policies" else None
    with unchanged_sources(context, table) as paths:
        loaded = load_table(
            context.review, table, paths, context.output_path(f"{table}.duckdb"), context.graph.year, bands
        )
    record.content = bands
    # One peril's columns may show rows to be totals, and then no other peril may count them.
    record.variant = loaded.left_out
    record.data = asdict(loaded)
    record.notes = loaded.notes
    record.figures = {"rows": loaded.rows}
    context.row_count = loaded.rows
    context.column_types = loaded.columns


@contextmanager
def unchanged_sources(context: Context, table: str) -> Iterator[list[Path]]:
    """Give the paths of a table's files. They must match their recorded hashes, before and after they are read."""
    review = context.review
    paths: list[Path] = []
    local_files: dict[Path, SourceFile] = {}
    for file in context.source_files:
        if file["table"] != table:
            continue
        if "query" in file or is_url(file["path"]):
            path = context.graph.folder.path / extracts.FOLDER / table / extracts.local_name(file["path"])
        else:
            path = review.file.parent / file["path"]
            local_files[path] = file
        paths.append(path)

    def refuse_changed_files() -> None:
        for path, recorded in local_files.items():
            if not (path.is_file() and describe_file(review, table, path) == recorded):
                raise CheckError(
                    f"{path} has changed since its hash was taken. When it is complete, run again from `source`."
                )

    refuse_changed_files()
    try:
        yield paths
    finally:
        refuse_changed_files()


def _notes_on_duplicates(files: list[SourceFile]) -> Iterator[str]:
    first_with_content: dict[tuple[str, str], str] = {}
    for file in files:
        first = first_with_content.setdefault((file["table"], file["sha256"]), file["path"])
        if first != file["path"]:
            yield f"{file['path']} is a copy of {first}, and both are counted. Check the `path`."


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
