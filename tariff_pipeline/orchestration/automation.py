"""The yearly schedule, and sensors for review years and for new source files."""

import json
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import TariffError
from tariff_pipeline.orchestration.assets import years_of
from tariff_pipeline.published.layout import years_in
from tariff_pipeline.reading.files import find_files, tables_of, years_with_files
from tariff_pipeline.review import Review
from tariff_pipeline.steps.graph import identifier
from tariff_pipeline.storage.files import digest, stamp
from tariff_pipeline.years import default_year

QUIET_SECONDS = 300


def yearly_schedule(review: Review, job: Any) -> dg.ScheduleDefinition:
    """A plain schedule: one built from a partitioned job could fire only on 1 January."""
    when = review.schedule

    @dg.schedule(
        name=f"{identifier(review.name)}_yearly",
        job=job,
        cron_schedule=f"0 {when.hour} {when.day} {when.month} *",
        execution_timezone=when.time_zone,
        default_status=dg.DefaultScheduleStatus.RUNNING if when.enabled else dg.DefaultScheduleStatus.STOPPED,
        description="Reviews the year before.",
    )
    def yearly(context: dg.ScheduleEvaluationContext) -> dg.RunRequest:
        year = str(context.scheduled_execution_time.year - 1)
        context.instance.add_dynamic_partitions(str(years_of(review).name), [year])
        return dg.RunRequest(partition_key=year)

    return yearly


def years_sensor(review: Review, out: Path) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_years",
        minimum_interval_seconds=60,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Offers the years of the data as partitions. It starts no run.",
    )
    def years(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        try:
            # Reading the data is slow, so that is done only when the files have changed.
            if (files := _files_signature(review)) == context.cursor:
                return dg.SensorResult(skip_reason="The source files are unchanged.")
            latest = default_year(review, out)
            earlier = range(latest - review.experience_years + 1, latest) if review.policies.has_years else []
            found = {latest, *years_in(out / review.name), *(years_with_files(review) or earlier)}
        except TariffError as error:
            return dg.SensorResult(skip_reason=str(error))
        return dg.SensorResult(
            dynamic_partitions_requests=[years_of(review).build_add_request([*map(str, sorted(found))])],
            cursor=files,
        )

    return years


def source_sensor(review: Review, out: Path, job: Any) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_source_files",
        job=job,
        minimum_interval_seconds=QUIET_SECONDS,
        default_status=dg.DefaultSensorStatus.RUNNING
        if review.schedule.sensor
        else dg.DefaultSensorStatus.STOPPED,
        description="Starts a review when the source files have changed, and then stayed the same between two looks.",
    )
    def source_files(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        try:
            now = _files_signature(review)
        except TariffError:
            now = None
        # The files that are there when the sensor starts are no news.
        reviewed, seen = json.loads(context.cursor) if context.cursor else (now, now)
        if now is None or now == reviewed or now != seen:
            reason = (
                "A source file is missing."
                if now is None
                else "Nothing has changed."
                if now == reviewed
                else "The files may still be growing."
            )
            return dg.SensorResult(skip_reason=reason, cursor=json.dumps([reviewed, now]))
        year = str(default_year(review, out))
        return dg.SensorResult(
            run_requests=[dg.RunRequest(run_key=now, partition_key=year)],
            dynamic_partitions_requests=[years_of(review).build_add_request([year])],
            cursor=json.dumps([now, now]),
        )

    return source_files


def _files_signature(review: Review) -> str:
    year = max(years_with_files(review), default=0)
    return digest(
        [[str(path), stamp(path)] for table in tables_of(review) for path in find_files(review, table, year)]
    )
