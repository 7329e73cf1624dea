"""Dagster's definitions for some review files."""

import multiprocessing
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import InputError
from tariff_pipeline.orchestration.assets import assets_of
from tariff_pipeline.orchestration.automation import source_sensor, year_finder, years_sensor
from tariff_pipeline.orchestration.broken import broken_review_asset, failing_automation
from tariff_pipeline.orchestration.schedules import overdue_sensor, yearly_schedule
from tariff_pipeline.review import Review, load_review
from tariff_pipeline.review.loading import salvage
from tariff_pipeline.storage.files import identifier
from tariff_pipeline.urls import local_path

PathLike = str | os.PathLike[str]

# Every event is in the run's log; the terminal need not repeat them.
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def build_definitions(
    reviews: Iterable[PathLike], out: PathLike | None = None, workers: int | None = None
) -> dg.Definitions:
    """They can be merged with a host's, whose executor and loggers then apply.

    `out` defaults to `output` beside each review file. With `workers`, the reviews' jobs have an executor of their
    own: one process, or with several a process for each step.
    """
    return _build(reviews, out, {"executor_def": _executor(workers)} if workers else {})


def own_definitions(reviews: Iterable[PathLike], out: PathLike | None, workers: int) -> dg.Definitions:
    """For a code location that has nothing else."""
    return dg.Definitions.merge(dg.Definitions(executor=_executor(workers)), _build(reviews, out, {"config": QUIET}))


def job_name(review: Review) -> str:
    return f"{identifier(review.name)}_review"


def _build(reviews: Iterable[PathLike], out: PathLike | None, job_options: dict[str, Any]) -> dg.Definitions:
    parts, files, broken = [dg.Definitions()], dict[str, Path](), dict[Path, InputError]()
    for file in dict.fromkeys(local_path(path, "A review file").absolute() for path in reviews):
        try:
            review = load_review(file)
            if (first := files.setdefault(review.name.lower(), file)) != file:
                raise InputError(f"{review.place('name')}: {first} has the same name. Rename one of the two.")
        except InputError as error:
            broken[file] = error
        else:
            parts.append(_definitions_of(review, review.output_folder(out), job_options))
    for file, mistake in broken.items():
        parts.append(dg.Definitions(assets=[broken_review_asset(file, mistake)]))
        if (rest := salvage(file)) and files.setdefault(rest.name.lower(), file) == file:
            parts.append(failing_automation(rest, mistake))
    return dg.Definitions.merge(*parts)


def _definitions_of(review: Review, out: Path, job_options: dict[str, Any]) -> dg.Definitions:
    assets, finder = assets_of(review, out), year_finder(review, out)
    job = dg.define_asset_job(job_name(review), assets, description="The whole review of one year.", **job_options)
    sensors = [years_sensor(review, out), source_sensor(review, out, job, finder), overdue_sensor(review, job)]
    return dg.Definitions(assets=assets, jobs=[job, finder], schedules=[yearly_schedule(review, job)], sensors=sensors)


def _executor(workers: int) -> dg.ExecutorDefinition:
    """Starting a process costs more than most steps do, so one process is the default."""
    if workers <= 1:
        return dg.in_process_executor
    preloaded = {"preload_modules": ["tariff_pipeline.orchestration.build", "tariff_pipeline.steps.models.model"]}
    method = {"forkserver": preloaded} if "forkserver" in multiprocessing.get_all_start_methods() else {"spawn": {}}
    return dg.multiprocess_executor.configured({"max_concurrent": workers, "start_method": method})
