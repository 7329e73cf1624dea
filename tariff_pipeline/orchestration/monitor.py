"""The asset that watches a review's published tariff, and its schedule."""

from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import TariffError
from tariff_pipeline.orchestration.assets import asset_key
from tariff_pipeline.review import Review
from tariff_pipeline.review.analysis import Monitor
from tariff_pipeline.storage.files import identifier, json_safe

FIRST_PERIOD = "2020-01-01"
DAY_OF_THE_LOOK = 15  # Of the month after a period, by when its extracts should be there.


def monitor_definitions(review: Review, settings: Monitor, out: Path, **job_options: Any) -> dg.Definitions:
    name, key = identifier(review.name), asset_key(review, "monitor")
    months = f"1-12/{settings.months}"
    periods = dg.TimeWindowPartitionsDefinition(
        start=FIRST_PERIOD, fmt="%Y-%m-%d", cron_schedule=f"0 0 1 {months} *", timezone=review.schedule.time_zone
    )

    @dg.asset(
        key=key,
        deps=[dg.AssetDep(asset_key(review, "tariff"), partition_mapping=dg.AllPartitionMapping())],
        description="The claims since the last review against its published tariff, at the end of each period.",
        group_name=f"{name}_monitor",
        kinds={"duckdb", "html"},
        partitions_def=periods,
        check_specs=[dg.AssetCheckSpec("verdict", asset=key)],
    )
    def monitor(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult[Any]]:
        from tariff_pipeline.monitor.look import look_at_tariff  # The webserver and daemon need no pandas.
        from tariff_pipeline.monitor.output import write_look

        try:
            look = look_at_tariff(review, out, context.partition_time_window.end.date() - timedelta(days=1))
            write_look(look)
        except TariffError as error:
            raise dg.Failure(str(error), {"exit_status": error.exit_status}, allow_retries=False) from None
        summary = json_safe(look.summary | {"since": str(look.since), "as_of": str(look.as_of)})
        figures = {name: value for name, value in summary.items() if value is not None}
        check = dg.AssetCheckResult(
            check_name="verdict",
            passed=look.verdict.verdict in ("keep", "too_early") and not look.is_stale,
            severity=dg.AssetCheckSeverity.WARN,
            metadata={"verdict": look.verdict.verdict, "message": look.verdict.reason},
        )
        yield dg.MaterializeResult(
            metadata=figures | {"folder": dg.MetadataValue.path(look.folder)}, check_results=[check]
        )

    job = dg.define_asset_job(f"{name}_monitor", [monitor], description="One look at the tariff.", **job_options)

    @dg.schedule(
        name=f"{name}_monitor_{settings.every}ly",
        job=job,
        cron_schedule=f"0 {review.schedule.hour} {DAY_OF_THE_LOOK} {months} *",
        execution_timezone=review.schedule.time_zone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
        description=f"Looks at the tariff after each {settings.every}.",
    )
    def after_each_period(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        if not any((out / review.name).glob("*/tariff/latest.json")):
            return dg.SkipReason("There is no published tariff to watch yet.")
        with dg.partition_loading_context(effective_dt=context.scheduled_execution_time):
            return dg.RunRequest(partition_key=periods.get_last_partition_key())

    return dg.Definitions(assets=[monitor], jobs=[job], schedules=[after_each_period])
