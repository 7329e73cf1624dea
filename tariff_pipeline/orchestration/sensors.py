"""Sensors for review years and for new source data. They run in the code server, so they read next to nothing."""

import json
from datetime import date
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import dagster as dg

from tariff_pipeline.errors import InputError, TariffError
from tariff_pipeline.orchestration.partitions import add_years
from tariff_pipeline.published.layout import years_in
from tariff_pipeline.reading.sources import file_stamps, years_with_files
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, identifier, read_json, write_json
from tariff_pipeline.workflow.years import default_year, evident_year

MOST_BYTES = 1 << 20  # Of policies that a sensor looks into by itself.
UNPACKED_FORMATS = (".csv", ".tsv", ".txt", ".parquet", ".xlsx")  # A small archive or view may hold far more.
SIGNATURE_TAG = "tariff/sources"


class _Cursor(NamedTuple):
    """What the source sensor remembers. Each is a signature of the sources."""

    reviewed: str | None
    last_seen: str | None
    finding_year_of: str | None = None


def years_sensor(review: Review, out: Path) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_years",
        minimum_interval_seconds=60,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Offers the years of the data as partitions. It starts no run.",
    )
    def years(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        reviewed = years_in(out / review.name)
        try:
            in_file_names = years_with_files(review)
            latest = _year_at_a_glance(review, out) or max(reviewed, default=date.today().year - 1)
        except TariffError as error:
            return dg.SensorResult(skip_reason=str(error))
        earlier = range(latest - review.experience_years + 1, latest) if review.policies.has_years else []
        add_years(context.instance, review, [*reviewed, *(in_file_names or earlier), latest])
        return dg.SensorResult(skip_reason="This sensor only keeps the list of years.")

    return years


def year_finder(review: Review, out: Path) -> dg.JobDefinition:
    """A job that reads the policies in a run of its own, and leaves their latest year for the source sensor."""
    name = f"{identifier(review.name)}_find_year"

    @dg.op(name=f"{name}_op")
    def find_year(context: dg.OpExecutionContext) -> None:
        try:
            year = default_year(review, out)
        except TariffError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        add_years(context.instance, review, [year])
        memo = _found_year_file(review, out)
        memo.parent.mkdir(parents=True, exist_ok=True)
        write_json(memo, {context.run.tags.get(SIGNATURE_TAG, ""): year}, memo.parent)

    @dg.job(name=name, description="Finds the latest year of the data.", executor_def=dg.in_process_executor)
    def job() -> None:
        find_year()

    return job


def source_sensor(review: Review, out: Path, job: Any, finder: dg.JobDefinition) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_source_files",
        jobs=[job, finder],
        minimum_interval_seconds=review.schedule.quiet_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING if review.schedule.sensor else dg.DefaultSensorStatus.STOPPED,
        description="Starts a review when the sources have changed, and then stayed the same between two looks.",
    )
    def source_files(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        signature, problem = None, ""
        try:
            signature = _signature(review)
        except TariffError as error:
            problem = str(error)
        # What is there when the sensor starts is no news.
        cursor = _Cursor(*json.loads(context.cursor)) if context.cursor else _Cursor(signature, signature)
        is_changing = signature != cursor.last_seen
        if signature is None or signature == cursor.reviewed or is_changing:
            reason = "Nothing has changed." if signature == cursor.reviewed else "The sources may still be growing."
            cursor = _Cursor(cursor.reviewed, signature) if is_changing else cursor
            return dg.SensorResult(skip_reason=problem or reason, cursor=json.dumps(cursor))
        found_years = read_json(_found_year_file(review, out)) or {}
        if year := found_years.get(signature) or _year_at_a_glance(review, out):
            add_years(context.instance, review, [year])
            # No run key: one is used once for all time, and an extract may be put back.
            request = dg.RunRequest(job_name=job.name, partition_key=str(year))
            return dg.SensorResult([request], cursor=json.dumps(_Cursor(signature, signature)))
        if cursor.finding_year_of:
            return dg.SensorResult(skip_reason=f"Waiting for {finder.name}. If that has failed, re-execute it.")
        request = dg.RunRequest(job_name=finder.name, tags={SIGNATURE_TAG: signature})
        return dg.SensorResult([request], cursor=json.dumps(cursor._replace(finding_year_of=signature)))

    return source_files


def _year_at_a_glance(review: Review, out: Path) -> int | None:
    """The review year, if it is evident or the policies are few."""
    year = evident_year(review)
    if year or review.policies.is_remote:
        return year
    sizes = {path: size for pattern in review.policies.path for path, (size, _) in file_stamps(review, pattern).items()}
    is_small = sum(sizes.values()) <= MOST_BYTES and all(
        Path(path).suffix.lower() in UNPACKED_FORMATS for path in sizes
    )
    return default_year(review, out) if is_small else None


def _found_year_file(review: Review, out: Path) -> Path:
    return out / review.name / ".found_year.json"


def _signature(review: Review) -> str:
    """A hash that changes when a source does. No file is read for it."""
    year = evident_year(review) or date.today().year - 1
    states: list[object] = []
    for table in review.tables:
        source = getattr(review, table)
        if source.query:
            from tariff_pipeline.reading.remote.warehouse import Warehouse

            states.append(Warehouse(review, table, year).signature())
        for pattern in source.path:
            if not (files := file_stamps(review, pattern.replace("{year}", str(year)))):
                raise InputError(f"The source {pattern} is missing.")
            states += files.items()
    side_files = [review.of_peril(peril).adjustments.side_files.values() for peril in ("", *review.perils)]
    for file in filter(
        None, [*chain.from_iterable(chain.from_iterable(side_files)), review.manual, review.selection.choices]
    ):
        states += file_stamps(review, file.path.replace("{year}", str(year))).items()
    return digest(states)
