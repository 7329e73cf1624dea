"""Dagster's definitions for some review files."""

import multiprocessing
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dagster as dg

from tariff_pipeline.errors import InputError
from tariff_pipeline.orchestration.assets import assets_of
from tariff_pipeline.orchestration.broken import broken_review_asset, failing_automation
from tariff_pipeline.orchestration.monitor import monitor_definitions
from tariff_pipeline.orchestration.schedules import overdue_sensor, yearly_schedule
from tariff_pipeline.orchestration.sensors import source_sensor, year_finder, years_sensor
from tariff_pipeline.review import Review, load_review
from tariff_pipeline.review.loading import read_name_and_schedule
from tariff_pipeline.storage.files import identifier
from tariff_pipeline.urls import local_path

PathLike = str | os.PathLike[str]

# Every event is in the run's log; the terminal need not repeat them.
QUIET_CONFIG = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def build_definitions(
    reviews: Iterable[PathLike], out: PathLike | None = None, workers: int | None = None
) -> dg.Definitions:
    """Build the assets, checks, jobs, schedules and sensors of some reviews, for a Dagster code location.

    Parameters
    ----------
    reviews : iterable of path
        The review files. One that has a mistake becomes an asset that shows the mistake, and the others still load.
    out : path, optional
        The output folder. By default, `output` beside each review file.
    workers : int, optional
        Gives the reviews' jobs an executor of their own: one process, or with more than 1 a process for each step,
        of which so many run at once. By default the host's executor applies.

    Returns
    -------
    dagster.Definitions
        Merge them with a host's own through `Definitions.merge`. The host's loggers then apply.

    Raises
    ------
    InputError
        If a review file or `out` is given as a URL.

    Examples
    --------
    >>> from tariff_pipeline import build_definitions
    >>> definitions = build_definitions(["tests/fixtures/format_1/review.yaml"])
    >>> [schedule.name for schedule in definitions.schedules]
    ['fixture_yearly']
    """
    return _build(reviews, out, executor=_executor(workers) if workers else None, quiet=False)


def standalone_definitions(reviews: Iterable[PathLike], out: PathLike | None, workers: int) -> dg.Definitions:
    """The definitions of a code location that has nothing but these reviews."""
    executor = dg.Definitions(executor=_executor(workers))
    return dg.Definitions.merge(executor, _build(reviews, out, executor=None, quiet=True))


def job_name(review: Review) -> str:
    return f"{identifier(review.name)}_review"


def _build(
    reviews: Iterable[PathLike], out: PathLike | None, *, executor: dg.ExecutorDefinition | None, quiet: bool
) -> dg.Definitions:
    definitions = [dg.Definitions()]
    file_by_name: dict[str, Path] = {}
    mistakes: dict[Path, InputError] = {}
    for file in dict.fromkeys(local_path(path, "A review file").absolute() for path in reviews):
        try:
            review = load_review(file)
            first = file_by_name.setdefault(review.name.lower(), file)
            if first != file:
                raise InputError(f"{review.place('name')}: {first} has the same name. Rename one of the two.")
        except InputError as error:
            mistakes[file] = error
        else:
            definitions.append(_definitions_of(review, review.output_folder(out), executor=executor, quiet=quiet))
    for file, mistake in mistakes.items():
        definitions.append(dg.Definitions(assets=[broken_review_asset(file, mistake)]))
        readable_part = read_name_and_schedule(file)
        if readable_part and file_by_name.setdefault(readable_part.name.lower(), file) == file:
            definitions.append(failing_automation(readable_part, mistake))
    return dg.Definitions.merge(*definitions)


def _definitions_of(
    review: Review, out: Path, *, executor: dg.ExecutorDefinition | None, quiet: bool
) -> dg.Definitions:
    assets = assets_of(review, out)
    job_options: dict[str, Any] = {"executor_def": executor, "config": QUIET_CONFIG if quiet else None}
    job = dg.define_asset_job(job_name(review), assets, description="The whole review of one year.", **job_options)
    finder = year_finder(review, out)
    sensors = [years_sensor(review, out), source_sensor(review, out, job, finder), overdue_sensor(review, job)]
    yearly = dg.Definitions(
        assets=assets, jobs=[job, finder], schedules=[yearly_schedule(review, job)], sensors=sensors
    )
    if not review.monitor:
        return yearly
    return dg.Definitions.merge(yearly, monitor_definitions(review, review.monitor, out, **job_options))


def _executor(workers: int) -> dg.ExecutorDefinition:
    """One process by default, since starting another costs more than most steps do."""
    if workers <= 1:
        return dg.in_process_executor
    preloaded = {"preload_modules": [__name__, "tariff_pipeline.workflow.runner"]}
    method = {"forkserver": preloaded} if "forkserver" in multiprocessing.get_all_start_methods() else {"spawn": {}}
    return dg.multiprocess_executor.configured({"max_concurrent": workers, "start_method": method})
