"""An asset for each step of a review."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import AwaitingApprovalError, TariffError
from tariff_pipeline.orchestration.metadata import check_results, metadata_of
from tariff_pipeline.orchestration.partitions import years_of
from tariff_pipeline.review import Review
from tariff_pipeline.steps.graph import Graph
from tariff_pipeline.storage.files import digest, identifier
from tariff_pipeline.versions import code_version
from tariff_pipeline.workflow.outline import Step, steps_of

MODEL_CONFIG = {
    "options": dg.Field(
        dict, description="Keys of the model, such as `family`, that replace the review file's for this run."
    )
}
APPROVAL_CONFIG = {"approved_by": dg.Field(str, is_required=False, description="Who approves the proposed tariff.")}

GROUPS = {"data": "data", "adequacy": "data", "models": "models", "subdivisions": "subdivisions"}
KINDS = {
    "source": {"file"},
    "policies": {"duckdb"},
    "claims": {"duckdb"},
    "cells": {"duckdb", "parquet"},
    "workbook": {"excel"},
    "copy": {"file"},
    "report": {"html"},
}


def asset_key(review: Review, step: str) -> dg.AssetKey:
    return dg.AssetKey([identifier(part) for part in (review.name, *step.split("/"))])


def assets_of(review: Review, out: Path) -> list[dg.AssetsDefinition]:
    steps = steps_of(review)
    return [_asset(review, out, step, steps) for step in steps.values()]


def _asset(review: Review, out: Path, step: Step, steps: dict[str, Step]) -> dg.AssetsDefinition:
    key, module = asset_key(review, step.name), step.function.partition(":")[0]
    group = identifier(step.peril) if step.peril else GROUPS.get(module, "decision")
    checks = [
        dg.AssetCheckSpec(n, asset=key, blocking=n in step.blocking_checks) for n in step.blocking_checks + step.checks
    ]

    @dg.asset(
        key=key,
        deps=[asset_key(review, name) for name in step.inputs] or [*map(dg.AssetKey, review.upstream)],
        description=step.description,
        group_name=f"{identifier(review.name)}_{group}",
        kinds=KINDS.get(step.local_name, {"python", "parquet"}),
        partitions_def=years_of(review),
        code_version=digest([code_version(), step.settings, step.own_settings]),
        check_specs=checks,
        config_schema={"models": MODEL_CONFIG, "publish": APPROVAL_CONFIG}.get(module, {}),
        output_required=False,
        op_tags={"dagster/priority": _priority(review, step, module)},
    )
    def run(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult[Any]]:
        from tariff_pipeline.workflow.runner import run_step  # The webserver and daemon need no pandas.

        config, year = context.op_execution_context.op_config or {}, context.partition_key
        if not (year.isascii() and year.isdigit() and 1900 <= int(year) < 2200):
            raise dg.Failure(f"The partition {year!r} is not a year. Add one such as 2025.", {"exit_status": 2})
        try:
            graph = Graph(review, out, int(year), steps)
            done = run_step(graph, step.name, context.run.run_id, config.get("options"), config.get("approved_by"))
        except AwaitingApprovalError as waiting:
            context.log_event(dg.AssetObservation(key, partition=year, metadata={"waiting": str(waiting)}))
            return
        except TariffError as error:
            raise dg.Failure(str(error), {"exit_status": error.exit_status}, allow_retries=False) from None
        yield dg.MaterializeResult(
            metadata=metadata_of(done),
            data_version=dg.DataVersion(done.record.fingerprint),
            check_results=check_results(done),
        )

    return run


def _priority(review: Review, step: Step, module: str) -> int:
    """Cells and adequacy first, whose faults are soon found. Then all evidence, for a stopped review's report.

    The perils take turns, since the steps of one share its cells in memory.
    """
    if step.local_name in ("cells", "adequacy"):
        return len(review.perils) + 2 + (step.local_name == "cells")
    if module not in GROUPS:
        return 0
    return 1 + ([*review.perils][::-1].index(step.peril) + 1 if step.peril else 0)
