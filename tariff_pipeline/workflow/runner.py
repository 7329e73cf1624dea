"""Run one step: check its inputs, call it, and store what it made."""

import errno
from contextlib import suppress
from dataclasses import replace
from typing import Any

import duckdb

from tariff_models.errors import ModelError, NotConvergedError
from tariff_pipeline.engine.records import Record
from tariff_pipeline.errors import CheckError, InputError, TariffError
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.steps.context import Context, replaced_meanwhile
from tariff_pipeline.steps.graph import Graph
from tariff_pipeline.storage.files import digest


def run_step(
    graph: Graph, name: str, run_id: str, override: dict[str, Any] | None = None, approved_by: str | None = None
) -> Context:
    """Where the step stops the review, the report is written now, since its own step will not be reached."""
    try:
        context = _run(graph, Record(name, run_id=run_id, override=override or {}), approved_by)
    except (CheckError, InputError) as error:
        error.args = (of_peril(graph.steps[name].peril, str(error)),)
        _report_stop(graph, run_id, str(error))
        raise
    if stop := context.record.stop:
        _report_stop(graph, run_id, stop.message)
    return context


def _run(graph: Graph, record: Record, approved_by: str | None) -> Context:
    try:
        with graph.folder.workspace(record.step) as workspace:
            context = Context.of(graph, record, workspace, approved_by)
            context.perform()
            now = graph.usable(only=context.upstream)
            for name, before in context.upstream.items():
                if name not in now or now[name].fingerprint != before.fingerprint:
                    raise replaced_meanwhile(name)
            if peril := context.peril:
                record.findings = [
                    replace(f, message=of_peril(peril, f.message)) if f.stops else f for f in record.findings
                ]
            record.fingerprint = graph.fingerprint(record, context.upstream)
            record.own_settings = digest(graph.steps[record.step].own_settings)
            graph.folder.commit(record, workspace, context.placed)
            return context
    except NotConvergedError as error:
        raise CheckError(str(error)) from None
    except ModelError as error:
        raise InputError(str(error)) from None
    except duckdb.OutOfMemoryException as error:
        raise TariffError(
            f"DuckDB ran out of memory or disk. Raise TARIFF_MEMORY_LIMIT, or free some space. {error}"
        ) from None
    except (OSError, duckdb.IOException, duckdb.TransactionException, duckdb.FatalException) as error:
        full = getattr(error, "errno", None) == errno.ENOSPC or "No space left" in str(error)
        remedy = "Free some space on the disk" if full else "Check the disk and its permissions"
        raise TariffError(
            f"`{record.step}` could not be stored: {error}. {remedy}, and run again; what was published is unchanged."
        ) from None


def _report_stop(graph: Graph, run_id: str, reason: str) -> None:
    from tariff_pipeline.report.documents import report

    # The reason for the stop matters more than a failure to write about it.
    with suppress(OSError, TariffError), graph.folder.workspace("report") as workspace:
        current = graph.current()
        record = Record("report", digest([reason, [own.fingerprint for own in current.values()]]), run_id)
        written = graph.folder.records().get("report")
        if (written or any(graph.steps[name].local_name == "cells" for name in current)) and not (
            written and written.fingerprint == record.fingerprint
        ):
            report(Context(graph, current, record, workspace), stopped=reason)
            graph.folder.commit(record, workspace)
