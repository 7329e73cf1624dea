"""Run one step: check its inputs, call it, and store what it made.

This imports every step, and with them pandas and SciPy. Import it only when there is a step to run.
"""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace

import duckdb

from tariff_models.errors import ModelError, NotConvergedError
from tariff_pipeline.engine.records import Record
from tariff_pipeline.errors import CheckError, InputError, TariffError
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.report.documents import write_report
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.storage.files import digest
from tariff_pipeline.workflow.functions import FUNCTIONS


def run_step(
    graph: ReviewGraph,
    name: str,
    run_id: str,
    override: Mapping[str, object] | None = None,
    approved_by: str | None = None,
) -> Context:
    """Run a step. If it stops the review, the report is written now, since the report's step will not be reached."""
    step = graph.steps[name]
    record = Record(name, run_id=run_id, override=dict(override or {}))
    try:
        with _faults_explained(name), graph.folder.workspace(name) as workspace:
            upstream = graph.inputs_of(name)
            context = Context(graph, upstream, record, workspace, peril=step.peril, approved_by=approved_by)
            FUNCTIONS[step.work](context)
            record.findings = [
                replace(finding, message=of_peril(step.peril, finding.message)) if finding.stops else finding
                for finding in record.findings
            ]
            context.commit()
    except (CheckError, InputError) as error:
        error.args = (of_peril(step.peril, str(error)),)
        _report_stop(graph, run_id, str(error))
        raise
    if record.stop:
        _report_stop(graph, run_id, record.stop.message)
    return context


@contextmanager
def _faults_explained(step: str) -> Iterator[None]:
    """Turn the faults of models, memory and disk into errors that a user can act on."""
    try:
        yield
    except NotConvergedError as error:
        raise CheckError(str(error)) from None
    except ModelError as error:
        raise InputError(str(error)) from None
    except duckdb.OutOfMemoryException as error:
        raise TariffError(
            f"DuckDB ran out of memory or disk. Raise TARIFF_MEMORY_LIMIT, or free some space. {error}"
        ) from None
    except (OSError, duckdb.IOException, duckdb.TransactionException, duckdb.FatalException) as error:
        disk_is_full = getattr(error, "errno", None) == errno.ENOSPC or "No space left" in str(error)
        remedy = "Free some space on the disk" if disk_is_full else "Check the disk and its permissions"
        raise TariffError(
            f"`{step}` could not be stored: {error}. {remedy}, and run again; what was published is unchanged."
        ) from None


def _report_stop(graph: ReviewGraph, run_id: str, reason: str) -> None:
    """Write a report that says why the review stopped, if there are cells to show or an older report to replace."""
    # The reason for the stop matters more than a failure to write about it.
    with suppress(OSError, TariffError), graph.folder.workspace("report") as workspace:
        current = graph.current()
        fingerprint = digest([reason, [record.fingerprint for record in current.values()]])
        existing = graph.folder.records().get("report")
        if existing and existing.fingerprint == fingerprint:
            return
        if existing or any(graph.steps[name].local_name == "cells" for name in current):
            record = Record("report", fingerprint, run_id)
            write_report(Context(graph, current, record, workspace), stopped=reason)
            graph.folder.commit(record, workspace)
