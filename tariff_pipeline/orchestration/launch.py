"""Run some steps as a Dagster run that the UI can show and re-execute.

The public `materialize` makes runs that cannot be re-executed, so this module uses Dagster's private API.
`pyproject.toml` bounds the version for that reason.
"""

import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import dagster as dg
from dagster._core.definitions.reconstruct import ReconstructableRepository
from dagster._core.execution.api import execute_run_iterator
from dagster._core.remote_origin import RemoteJobOrigin, RemoteRepositoryOrigin
from dagster._core.workspace.load import location_origin_from_module_name

from tariff_pipeline.errors import AwaitingApprovalError, CheckError, InputError, TariffError
from tariff_pipeline.orchestration.assets import asset_key
from tariff_pipeline.orchestration.build import QUIET_CONFIG, job_name, standalone_definitions
from tariff_pipeline.orchestration.home import dagster_home, open_history
from tariff_pipeline.orchestration.partitions import add_years
from tariff_pipeline.progress import reporting
from tariff_pipeline.steps.graph import ReviewGraph

MODULE = "tariff_pipeline.definitions"
LOCATION = "tariff"
REPOSITORY = "__repository__"
DAEMON_MODULE = "dagster._daemon"  # What the dagster-daemon script runs; that script may not be on PATH.
FOLDER_TAG = "tariff/command_line_folder"


def launch(
    graph: ReviewGraph,
    steps: Sequence[str],
    out: Path,
    *,
    workers: int,
    approved_by: str | None,
    on_step: Callable[[str, str], None],
) -> tuple[str, TariffError | None]:
    """Run the steps, and return the run's id and its first failure. The caller holds the year's lock."""
    review, name = graph.review, job_name(graph.review)
    keys = {asset_key(review, step): step for step in steps}
    selection = None if len(steps) == len(graph.steps) else frozenset(keys)
    # The last argument keeps Dagster's cache from serving the job of an earlier version of the file.
    arguments: Any = (str(review.file), str(out), workers, name, uuid.uuid4().hex)
    job = dg.build_reconstructable_job(
        __name__, "rebuild_job", arguments, reconstructor_working_directory=str(Path(__file__).parents[2])
    )
    job = job.get_subset(asset_selection=selection) if selection else job
    config: dict[str, Any] = dict(QUIET_CONFIG)
    if approved_by:
        config["ops"] = {asset_key(review, "tariff").to_python_identifier(): {"config": {"approved_by": approved_by}}}

    run_id = str(uuid.uuid4())
    with open_history(dagster_home(out), run_id) as instance:
        _close_abandoned_runs(instance, graph)
        add_years(instance, review, [graph.year])
        location = location_origin_from_module_name(MODULE, None, None, LOCATION)
        repository = ReconstructableRepository.for_module(MODULE, "defs", working_directory=None)._replace(
            executable_path=sys.executable
        )
        run = instance.create_run_for_job(
            job.get_definition(),
            run_id=run_id,
            run_config=config,
            asset_selection=selection,
            tags={"dagster/partition": str(graph.year), FOLDER_TAG: str(graph.folder.path)},
            remote_job_origin=RemoteJobOrigin(RemoteRepositoryOrigin(location, REPOSITORY), name),
            job_code_origin=repository.get_reconstructable_job(name).get_python_origin(),
        )
        step_of = {key.to_python_identifier(): step for key, step in keys.items()}
        failures: list[TariffError] = []
        started: set[str] = set()
        with reporting(lambda: f"step {len(started)} of {len(steps)}"):
            for event in execute_run_iterator(job, run, instance):
                if failure := _failure(event):
                    failures.append(failure)
                if event.is_step_start:
                    step = step_of[str(event.step_key)]
                    started.add(step)
                    on_step(step, "started")
                elif event.is_step_success or event.is_step_failure:
                    on_step(step_of[str(event.step_key)], "done" if event.is_step_success else "stopped")
        return run_id, next(iter(failures), None)


def rebuild_job(file: str, out: str, workers: int, name: str, _nonce: str) -> dg.JobDefinition:
    return standalone_definitions([file], out, workers).resolve_job_def(name)


def _failure(event: Any) -> TariffError | None:
    """The error that one of Dagster's events stands for, if any."""
    data = event.event_specific_data
    if event.event_type == dg.DagsterEventType.ASSET_OBSERVATION and "waiting" in data.asset_observation.metadata:
        return AwaitingApprovalError(data.asset_observation.metadata["waiting"].value)
    if event.event_type == dg.DagsterEventType.ASSET_CHECK_EVALUATION:
        stops = not data.passed and data.severity == dg.AssetCheckSeverity.ERROR
        return CheckError(data.metadata["message"].value) if stops else None
    if event.is_step_failure and (failure := data.user_failure_data) and "exit_status" in failure.metadata:
        error_types = {error_type.exit_status: error_type for error_type in (InputError, CheckError)}
        return error_types.get(failure.metadata["exit_status"].value, TariffError)(failure.description)
    if event.is_step_failure or event.is_job_failure or event.event_type == dg.DagsterEventType.RUN_CANCELED:
        trace = data.error.to_string() if data and data.error else ""
        if "DagsterExecutionInterruptedError" in trace or "Query interrupted" in trace:  # The second is DuckDB's.
            return TariffError(
                "The run was interrupted. What it finished is kept, and the next run goes on from there."
            )
        return TariffError(f"{event.message}\n{trace}")
    return None


def _close_abandoned_runs(instance: dg.DagsterInstance, graph: ReviewGraph) -> None:
    """Mark as failed the command-line runs of this year that seem to be under way: we hold the lock, so they died."""
    unfinished = [dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.STARTED]
    for run in instance.get_runs(dg.RunsFilter(statuses=unfinished, tags={FOLDER_TAG: str(graph.folder.path)})):
        if run.parent_run_id is None:  # A re-execution has the tag, but is the UI's.
            with suppress(Exception):  # Its own log may be half set up; that must not stop this run.
                instance.report_run_failed(run, "The process ended without finishing this run.")
