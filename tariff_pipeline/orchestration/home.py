"""Where Dagster keeps its history."""

import os
import shutil
from pathlib import Path

import dagster as dg
from filelock import FileLock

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
    """DAGSTER_HOME if it is set, else `<out>/.dagster`, which is made on first use."""
    if given := os.environ.get("DAGSTER_HOME"):
        home = Path(given).expanduser().absolute()
        home.mkdir(parents=True, exist_ok=True)
        return home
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
