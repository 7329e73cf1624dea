"""Dagster's definitions for some review files."""

import multiprocessing
import os
from collections.abc import Iterable
from pathlib import Path

import dagster as dg

from tariff_pipeline.errors import InputError
from tariff_pipeline.orchestration.assets import assets_of, broken_review_asset
from tariff_pipeline.orchestration.automation import source_sensor, yearly_schedule, years_sensor
from tariff_pipeline.review import Review, load_review
from tariff_pipeline.storage.files import identifier

# Every event is in the run's log; the terminal need not repeat them.
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def build_definitions(
    reviews: Iterable[str | os.PathLike[str]], out: str | os.PathLike[str] | None = None, workers: int = 1
) -> dg.Definitions:
    """`out` defaults to `output` beside each review file. With several `workers`, each step gets a process."""
    parts, files = [dg.Definitions(executor=_executor(workers))], dict[str, Path]()
    for file in dict.fromkeys(Path(path).absolute() for path in reviews):
        try:
            review = load_review(file)
            if (first := files.setdefault(review.name.lower(), file)) != file:
                raise InputError(f"{review.place('name')}: {first} has the same name. Rename one of the two.")
        except InputError as error:
            parts.append(dg.Definitions(assets=[broken_review_asset(file, error)]))
        else:
            parts.append(_definitions_of(review, review.output_folder(out)))
    return dg.Definitions.merge(*parts)


def job_name(review: Review) -> str:
    return f"{identifier(review.name)}_review"


def _definitions_of(review: Review, out: Path) -> dg.Definitions:
    assets = assets_of(review, out)
    job = dg.define_asset_job(job_name(review), assets, description="The whole review of one year.", config=QUIET)
    sensors = [years_sensor(review, out), source_sensor(review, out, job)]
    return dg.Definitions(assets=assets, jobs=[job], schedules=[yearly_schedule(review, job)], sensors=sensors)


def _executor(workers: int) -> dg.ExecutorDefinition:
    """Starting a process costs more than most steps do, so one process is the default."""
    if workers <= 1:
        return dg.in_process_executor
    preloaded = {"preload_modules": ["tariff_pipeline.orchestration.build", "tariff_pipeline.steps.models"]}
    method = {"forkserver": preloaded} if "forkserver" in multiprocessing.get_all_start_methods() else {"spawn": {}}
    return dg.multiprocess_executor.configured({"max_concurrent": workers, "start_method": method})
