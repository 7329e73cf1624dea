"""Where Dagster keeps its history."""

import os
import shutil
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import dagster as dg
from filelock import FileLock

from tariff_pipeline.storage.files import digest, identifier

SETTINGS = """\
telemetry:
  enabled: false
nux:
  enabled: false
# Steps report through events. Capturing their output would cost two more processes for each run.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
# A backfill takes its years one at a time, since each is compared with the one before.
concurrency:
  runs:
    tag_concurrency_limits:
      - key: dagster/backfill
        value: {applyLimitPerUniqueValue: true}
        limit: 1
"""


def dagster_home(out: Path) -> Path:
    """DAGSTER_HOME if it is set, else that of the output folder."""
    if configured := os.environ.get("DAGSTER_HOME"):
        home = Path(configured).expanduser().absolute()
        home.mkdir(parents=True, exist_ok=True)
        return home
    return home_in_output(out)


def home_in_output(out: Path) -> Path:
    """`<out>/.dagster`, which is made on first use."""
    if set("%?") & set(str(out)):  # Dagster puts the path into a database URL as it is.
        out = Path.home() / ".tariff" / digest(str(out))
    home, draft = out / ".dagster", out / ".dagster-draft"
    if not home.is_dir():
        out.mkdir(parents=True, exist_ok=True)
        with FileLock(out / ".dagster.lock"):
            if not home.is_dir():
                # A process killed while it sets up the databases must not leave them for the next one.
                shutil.rmtree(draft, ignore_errors=True)
                draft.mkdir()
                (draft / "dagster.yaml").write_text(SETTINGS, encoding="utf-8")
                with dg.DagsterInstance.from_config(str(draft)) as instance:
                    _ = instance.run_storage, instance.event_log_storage, instance.schedule_storage
                draft.rename(home)
    return home


@contextmanager
def open_history(home: Path, run_id: str) -> Iterator[dg.DagsterInstance]:
    """Give the instance that is to record a run, and meanwhile keep an idle connection to each SQLite file it writes.

    Dagster connects anew for each event. Whenever a file's last connection closes, SQLite flushes and deletes its log.
    """
    with dg.DagsterInstance.from_config(str(home)) as instance, ExitStack() as connections:
        instance.all_logs(run_id)  # This makes the run's file.
        for name in ("runs.db", "runs/index.db", f"runs/{run_id}.db"):
            if (file := home / "history" / name).exists():  # A host may keep its history elsewhere.
                connections.enter_context(closing(sqlite3.connect(file))).execute("PRAGMA schema_version").fetchall()
        yield instance


def serves_others(home: Path, location: str, names: Collection[str]) -> bool:
    """Whether a daemon that knows only the reviews of these names would meet runs or schedules that are not its own."""
    prefixes = tuple(f"{identifier(name)}_" for name in names)
    try:
        with dg.DagsterInstance.from_config(str(home)) as instance:
            # The location and name of each schedule, sensor and unfinished run.
            served = [
                (state.repository_selector.location_name, state.name) for state in instance.all_instigator_state()
            ]
            waiting = [dg.DagsterRunStatus.QUEUED, dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED]
            for run in instance.get_runs(dg.RunsFilter(statuses=waiting)):
                origin, assets = run.remote_job_origin, run.asset_selection or ()
                name = next((f"{key.path[0]}_" for key in assets), run.job_name)
                served.append((origin.location_name if origin else "", name))
    except Exception:  # Its settings need a package or a server of that project.
        return True
    return any(its_location != location or not name.startswith(prefixes) for its_location, name in served)
