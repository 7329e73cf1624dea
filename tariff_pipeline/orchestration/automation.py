"""The yearly schedule, and sensors for review years and for new source files."""

import json
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import TariffError
from tariff_pipeline.orchestration.partitions import add_years
from tariff_pipeline.published.layout import years_in
from tariff_pipeline.reading.files import find_files, tables_of, years_with_files
from tariff_pipeline.reading.folders import files_in
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, identifier, stamp
from tariff_pipeline.years import default_year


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
        year = context.scheduled_execution_time.year - 1
        add_years(context.instance, review, [year])
        return dg.RunRequest(partition_key=str(year))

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
            files = _files_signature(review)
            # Reading the data is slow, so that is done only when the files have changed.
            latest = default_year(review, out) if files != context.cursor else None
        except TariffError as error:
            return dg.SensorResult(skip_reason=str(error))
        add_years(context.instance, review, years_in(out / review.name))
        if latest:
            earlier = range(latest - review.experience_years + 1, latest) if review.policies.has_years else []
            add_years(context.instance, review, [*(years_with_files(review) or earlier), latest])
        return dg.SensorResult(skip_reason="This sensor only keeps the list of years.", cursor=files)

    return years


def source_sensor(review: Review, out: Path, job: Any) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_source_files",
        job=job,
        minimum_interval_seconds=review.schedule.quiet_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING if review.schedule.sensor else dg.DefaultSensorStatus.STOPPED,
        description="Starts a review when the source files have changed, and then stayed the same between two looks.",
    )
    def source_files(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        try:
            now = _files_signature(review)
        except TariffError:
            now = None
        # The files that are there when the sensor starts are no news.
        reviewed, seen = json.loads(context.cursor) if context.cursor else (now, now)
        waiting = json.dumps([reviewed, now])
        if now is None:
            return dg.SensorResult(skip_reason="A source file is missing.", cursor=waiting)
        if now == reviewed:
            return dg.SensorResult(skip_reason="Nothing has changed.", cursor=waiting)
        if now != seen:
            return dg.SensorResult(skip_reason="The files may still be growing.", cursor=waiting)
        year = default_year(review, out)
        add_years(context.instance, review, [year])
        return dg.SensorResult([dg.RunRequest(run_key=now, partition_key=str(year))], cursor=json.dumps([now, now]))

    return source_files


def _files_signature(review: Review) -> str:
    year = max(years_with_files(review), default=0)
    found = [own for table in tables_of(review) for own in find_files(review, table, year)]
    return digest([[str(path), stamp(path)] for own in found for path in files_in(own)])
