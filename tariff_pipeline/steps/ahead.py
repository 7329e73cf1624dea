"""Fits made ahead of a run, by a helper that takes them from the last one back.

A helper only leaves drafts. The run adopts one when it comes to that step, and makes any other fit itself. So its
order, checks, lineage and results are the same with and without helpers.
"""

import json
import os
import shutil
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from tariff_pipeline.review import load_review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.graph import Graph
from tariff_pipeline.storage.files import read_json, write_json
from tariff_pipeline.storage.parquet import read_table, write_table
from tariff_pipeline.storage.year_folder import Record, read_record

MOST_CELLS = 2_000_000  # Beyond, a second copy costs too much memory.


def work_ahead(graph: Graph, steps: Iterable[str], run_id: str) -> None:
    for name in steps:
        with suppress(Exception), graph.folder.lock(name).acquire(timeout=0):
            folder = graph.folder.ahead(name)
            made = [*graph.folder.records([name]).values(), read_record(folder / "record")]
            if not any(record and record.run_id == run_id for record in made):
                _draft(Context.of(graph, Record(name, run_id=run_id), folder))


def _draft(context: Context) -> None:
    if context.summed.cells > MOST_CELLS:
        return
    shutil.rmtree(folder := context.workspace, ignore_errors=True)
    (folder / "files").mkdir(parents=True)
    context.perform()
    if context.preview is not None:
        write_table(folder / "preview", context.preview, {})
    write_json(folder / "table", [context.schema, context.rows], folder)
    if not context.record.retry:
        context.record.fingerprint = context.origin["fingerprint"]
        write_json(folder / "record", asdict(context.record), folder)


def adopt(context: Context) -> bool:
    """Take a helper's finished draft as the step's own work, if it is of this run, and of the same inputs and code."""
    folder, own = context.graph.folder.ahead(context.record.step), context.record
    draft = read_record(folder / "record")
    if not (draft and (draft.run_id, draft.fingerprint) == (own.run_id, context.origin["fingerprint"])):
        return False
    (context.workspace / "files").rmdir()
    (folder / "files").rename(context.workspace / "files")
    (folder / "record").unlink()
    vars(own).update(vars(draft))
    context.schema, context.rows = read_json(folder / "table")
    context.preview = read_table(folder / "preview")[0] if (folder / "preview").exists() else None
    return True


def _end_with_the_run() -> None:
    """However the run ends, its pipe closes."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    import_module("tariff_pipeline.steps.models")  # While the run is still reading the files.
    file, out, year, run, names = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_run, daemon=True).start()
    work_ahead(Graph(load_review(file), Path(out), year), names, run)
