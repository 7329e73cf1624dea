"""Sensors for review years and for new source data. They run in the code server, so they read next to nothing."""

import json
from datetime import date
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import InputError, TariffError
from tariff_pipeline.orchestration.partitions import add_years
from tariff_pipeline.published.layout import years_in
from tariff_pipeline.reading.sources import states_of, years_with_files
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, identifier, read_json, write_json
from tariff_pipeline.workflow.years import default_year, evident_year

MOST_BYTES = 1 << 20  # Of policies that a sensor looks into by itself.
SIGNATURE_TAG = "tariff/sources"


def years_sensor(review: Review, out: Path) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_years",
        minimum_interval_seconds=60,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Offers the years of the data as partitions. It starts no run.",
    )
    def years(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        known = years_in(out / review.name)
        try:
            named, latest = years_with_files(review), _year_at_a_glance(review, out)
        except TariffError as error:
            return dg.SensorResult(skip_reason=str(error))
        latest = latest or max(known, default=date.today().year - 1)
        earlier = range(latest - review.experience_years + 1, latest) if review.policies.has_years else []
        add_years(context.instance, review, [*known, *(named or earlier), latest])
        return dg.SensorResult(skip_reason="This sensor only keeps the list of years.")

    return years


def year_finder(review: Review, out: Path) -> dg.JobDefinition:
    """Reads the policies in a run of its own, and leaves their latest year for the sensor."""
    name = f"{identifier(review.name)}_find_year"

    @dg.op(name=f"{name}_op")
    def find_year(context: dg.OpExecutionContext) -> None:
        try:
            year = default_year(review, out)
        except TariffError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        add_years(context.instance, review, [year])
        (memo := _found_year(review, out)).parent.mkdir(parents=True, exist_ok=True)
        write_json(memo, {context.run.tags.get(SIGNATURE_TAG, ""): year}, memo.parent)

    @dg.job(name=name, description="Finds the latest year of the data.", executor_def=dg.in_process_executor)
    def job() -> None:
        find_year()

    return job


def source_sensor(review: Review, out: Path, job: Any, finder: Any) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{identifier(review.name)}_source_files",
        jobs=[job, finder],
        minimum_interval_seconds=review.schedule.quiet_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING if review.schedule.sensor else dg.DefaultSensorStatus.STOPPED,
        description="Starts a review when the sources have changed, and then stayed the same between two looks.",
    )
    def source_files(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        now, problem = None, ""
        try:
            now = _signature(review)
        except TariffError as error:
            problem = str(error)
        # What is there when the sensor starts is no news. `asked` is what the year is being found for.
        reviewed, seen, *asked = json.loads(context.cursor) if context.cursor else (now, now)
        waiting = json.dumps([reviewed, now, *(asked if now == seen else [])])
        if now is None or now == reviewed or now != seen:
            reason = "Nothing has changed." if now == reviewed else "The sources may still be growing."
            return dg.SensorResult(skip_reason=problem or reason, cursor=waiting)
        if year := (read_json(_found_year(review, out)) or {}).get(now) or _year_at_a_glance(review, out):
            add_years(context.instance, review, [year])
            # No run key: one is used once for all time, and an extract may be put back.
            request = dg.RunRequest(job_name=job.name, partition_key=str(year))
            return dg.SensorResult([request], cursor=json.dumps([now, now]))
        if asked:
            return dg.SensorResult(skip_reason=f"Waiting for {finder.name}. If that has failed, re-execute it.")
        request = dg.RunRequest(job_name=finder.name, tags={SIGNATURE_TAG: now})
        return dg.SensorResult([request], cursor=json.dumps([reviewed, now, now]))

    return source_files


def _year_at_a_glance(review: Review, out: Path) -> int | None:
    if (year := evident_year(review)) or review.policies.is_remote:
        return year
    states = {path: own for pattern in review.policies.path for path, own in states_of(review, pattern).items()}
    # A small archive or view may hold far more.
    plain = all(Path(path).suffix.lower() in (".csv", ".tsv", ".txt", ".parquet", ".xlsx") for path in states)
    return default_year(review, out) if plain and sum(size for size, _ in states.values()) <= MOST_BYTES else None


def _found_year(review: Review, out: Path) -> Path:
    return out / review.name / ".found_year.json"


def _signature(review: Review) -> str:
    year, parts = evident_year(review) or date.today().year - 1, list[Any]()
    for table in review.tables:
        if getattr(review, table).query:
            from tariff_pipeline.reading.remote.warehouse import Warehouse

            parts.append(Warehouse(review, table, year).signature())
        for pattern in getattr(review, table).path:
            if not (states := states_of(review, pattern.replace("{year}", str(year)))):
                raise InputError(f"The source {pattern} is missing.")
            parts += states.items()
    return digest(parts)
