"""An asset for each step of a review."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import AwaitingApprovalError, InputError, TariffError
from tariff_pipeline.orchestration.metadata import check_results, metadata_of
from tariff_pipeline.orchestration.partitions import years_of
from tariff_pipeline.review import Review
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.steps.outline import ReviewStep, Work, steps_of
from tariff_pipeline.storage.files import digest, identifier
from tariff_pipeline.versions import code_version
from tariff_pipeline.workflow.years import POSSIBLE_YEARS

RUN_CONFIG = {
    Work.MODEL: {
        "options": dg.Field(
            dict, description="Keys of the model, such as `family`, that replace the review file's for this run."
        )
    },
    Work.PUBLISH: {"approved_by": dg.Field(str, is_required=False, description="Who approves the proposed tariff.")},
}

# The UI's groups. Any other step is in `decision`.
GROUPS = {
    Work.SOURCE: "data",
    Work.LOAD: "data",
    Work.SUMS: "data",
    Work.DEVELOPMENT: "projection",
    Work.ON_LEVEL: "projection",
    Work.TREND: "projection",
    Work.CELLS: "data",
    Work.IN_FORCE: "data",
    Work.ADEQUACY: "data",
    Work.MODEL: "models",
    Work.SUBDIVISION: "subdivisions",
}
# The UI's badges. Any other step has those of Python and Parquet.
KINDS = {
    Work.SOURCE: {"file"},
    Work.LOAD: {"duckdb"},
    Work.SUMS: {"duckdb", "parquet"},
    Work.CELLS: {"duckdb", "parquet"},
    Work.CELLS_OF_ALL_PERILS: {"duckdb", "parquet"},
    Work.IN_FORCE: {"duckdb", "parquet"},
    Work.WORKBOOK: {"excel"},
    Work.COPY: {"file"},
    Work.REPORT: {"html"},
}


def asset_key(review: Review, step: str) -> dg.AssetKey:
    return dg.AssetKey([identifier(part) for part in (review.name, *step.split("/"))])


def assets_of(review: Review, out: Path) -> list[dg.AssetsDefinition]:
    steps = steps_of(review)
    return [_asset(review, out, step, steps) for step in steps.values()]


def _asset(review: Review, out: Path, step: ReviewStep, steps: dict[str, ReviewStep]) -> dg.AssetsDefinition:
    key = asset_key(review, step.name)
    group = identifier(step.peril) if step.peril else GROUPS.get(step.work, "decision")
    checks = [
        dg.AssetCheckSpec(name, asset=key, blocking=name in step.blocking_checks)
        for name in step.blocking_checks + step.checks
    ]

    @dg.asset(
        key=key,
        deps=[asset_key(review, name) for name in step.inputs] or [*map(dg.AssetKey, review.upstream)],
        description=step.description,
        group_name=f"{identifier(review.name)}_{group}",
        kinds=KINDS.get(step.work, {"python", "parquet"}),
        partitions_def=years_of(review),
        code_version=digest([code_version(), step.settings, step.unshared_settings]),
        check_specs=checks,
        config_schema=RUN_CONFIG.get(step.work, {}),
        output_required=False,
        op_tags={"dagster/priority": _priority(review, step)},
    )
    def run(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult[Any]]:
        from tariff_pipeline.workflow.runner import run_step  # The webserver and daemon need no pandas.

        config = context.op_execution_context.op_config or {}
        try:
            graph = ReviewGraph(review, out, _year(context.partition_key), steps)
            finished = run_step(
                graph,
                step.name,
                context.run.run_id,
                override=config.get("options"),
                approved_by=config.get("approved_by"),
            )
        except AwaitingApprovalError as waiting:
            metadata = {"waiting": str(waiting)}
            context.log_event(dg.AssetObservation(key, partition=context.partition_key, metadata=metadata))
            return
        except TariffError as error:
            raise dg.Failure(str(error), {"exit_status": error.exit_status}, allow_retries=False) from None
        yield dg.MaterializeResult(
            metadata=metadata_of(finished),
            data_version=dg.DataVersion(finished.record.fingerprint),
            check_results=check_results(finished),
        )

    return run


def _year(partition: str) -> int:
    if not (partition.isascii() and partition.isdigit() and int(partition) in POSSIBLE_YEARS):
        raise InputError(f"The partition {partition!r} is not a year. Add one such as 2025.")
    return int(partition)


def _priority(review: Review, step: ReviewStep) -> int:
    """Which of the steps that are ready runs first: the one with the highest number.

    Cells and adequacy lead, since their faults are soon found. Then come all the fits, so that the report of a stopped
    review has its evidence. The perils take turns, since the steps of one peril share its cells in memory.
    """
    perils = list(review.perils)
    if step.local_name in ("sums", "development", "on_level", "trend", "cells", "manual", "in_force"):
        return len(perils) + 3
    if step.work is Work.ADEQUACY:
        return len(perils) + 2
    if step.work not in GROUPS:
        return 0
    return 1 + (len(perils) - perils.index(step.peril) if step.peril else 0)
