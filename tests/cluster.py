"""Two Celery workers, with Redis and a PostgreSQL instance store on 127.0.0.1. One is killed in the middle of a step.

python -m pip install -c constraints.txt -e ".[dev,celery]" && python -m tests.cluster
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dagster as dg
import yaml

from tariff_pipeline import load_tariff, run_review
from tariff_pipeline.published.layout import checksum_faults, versions_in
from tests.pipeline.perils import renewal_keys, with_perils
from tests.postgres import free_port, postgres, require

# A step is taken off the queue only when it has ended. That of a lost worker is offered again after the timeout.
LATE = {
    "task_acks_late": True,
    "task_reject_on_worker_lost": True,
    "worker_prefetch_multiplier": 1,
    "broker_transport_options": {"visibility_timeout": 30},
}
DEFINITIONS = """
import dagster as dg
from dagster_celery import celery_executor
from tariff_pipeline import build_definitions

defs = dg.Definitions.merge(build_definitions([{review!r}]), dg.Definitions(executor=celery_executor))
"""


@contextmanager
def started(command, log, **options):
    with log.open("wb") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, start_new_session=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def under_way(instance):
    """The process of each peril's step that has started and not ended."""
    running = {}
    for run in instance.get_runs():
        for event in (entry.dagster_event for entry in instance.all_logs(run.run_id) if entry.dagster_event):
            if event.is_step_start and "perils" in event.step_key:
                running[event.step_key] = event.pid
            elif event.is_step_success:
                running.pop(event.step_key, None)
    return running


def run_cluster(folder, stack):
    review, port = with_perils(folder / "review", **renewal_keys(folder / "review")), free_port()
    redis = [require(shutil.which("redis-server"), "Redis"), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    stack.enter_context(started(redis, folder / "redis.log", cwd=folder))
    url, broker = stack.enter_context(postgres()).url.replace("ql:", "ql+psycopg2:"), f"redis://127.0.0.1:{port}/0"
    settings = {"broker_url": broker, "result_backend": broker} | LATE
    for name, content in {
        "dagster.yaml": yaml.safe_dump(
            {"storage": {"postgres": {"postgres_url": url}}, "telemetry": {"enabled": False}}
        ),
        "run.yaml": yaml.safe_dump({"execution": {"config": {"broker": broker, "backend": broker}}}),
        "dagster_celery_config.py": "".join(f"{key} = {value!r}\n" for key, value in settings.items()),
        "host.py": DEFINITIONS.format(review=str(review)),
    }.items():
        (folder / name).write_text(content, encoding="utf-8")
    instance = stack.enter_context(dg.DagsterInstance.from_config(str(folder)))
    instance.add_dynamic_partitions("motor_years", ["2024"])

    options = {"cwd": folder, "env": os.environ | {"DAGSTER_HOME": str(folder)}}
    worker = [
        sys.executable,
        "-m",
        "celery",
        "-A",
        "dagster_celery.app",
        "worker",
        "--concurrency",
        "1",
        "--queues",
        "dagster",
        "-n",
    ]
    workers = [stack.enter_context(started([*worker, name], folder / f"{name}.log", **options)) for name in ("a", "b")]
    job = [
        "job",
        "execute",
        "-f",
        "host.py",
        "-j",
        "motor_review",
        "-c",
        "run.yaml",
        "--tags",
        '{"dagster/partition": "2024"}',
    ]
    run = stack.enter_context(started([sys.executable, "-m", "dagster", *job], folder / "run.log", **options))

    killed = None
    while run.poll() is None and not killed:
        if running := under_way(instance):
            step, pid = running.popitem()
            group = os.getpgid(pid)
            assert group in [worker.pid for worker in workers]
            os.killpg(group, signal.SIGSTOP)
            killed = step if step in under_way(instance) else None
            os.killpg(group, signal.SIGKILL if killed else signal.SIGCONT)
        time.sleep(0.02)
    assert run.wait(900) == 0 and killed, (folder / "run.log").read_text(encoding="utf-8")[-3000:]

    (record,) = instance.get_runs()
    starts = [entry.dagster_event for entry in instance.all_logs(record.run_id, dg.DagsterEventType.STEP_START)]
    assert len({event.pid for event in starts}) == 2 and [event.step_key for event in starts].count(killed) == 2
    (version,) = versions_in(review.parent / "output/motor/2024/tariff")
    alone = run_review(review, out=folder / "alone").version
    assert (
        not checksum_faults(version)
        and load_tariff(version).manifest["identity"] == load_tariff(alone).manifest["identity"]
    )
    assert (version / "rate.sql").read_bytes() == (alone / "rate.sql").read_bytes()
    return killed


if __name__ == "__main__":
    os.environ.pop("DAGSTER_HOME", None)
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as servers:
        step = run_cluster(Path(scratch), servers)
    print(f"Two workers gave the tariff of one process, though one was killed in {step}.")
