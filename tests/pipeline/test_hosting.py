"""Beside a team's own Dagster, and on its machines."""

import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import dagster as dg
import duckdb
import pytest
from dagster._core.definitions.run_request import InstigatorType
from dagster._core.remote_origin import RegisteredCodeLocationOrigin, RemoteInstigatorOrigin, RemoteRepositoryOrigin
from dagster._core.scheduler.instigation import InstigatorState, InstigatorStatus, ScheduleInstigatorData
from pytest import approx

import tariff_pipeline
from tariff_pipeline import AwaitingApprovalError, InputError, build_definitions, load_tariff, run_review
from tariff_pipeline.database import connect
from tariff_pipeline.orchestration import sensors
from tariff_pipeline.orchestration.home import serves_others
from tests.pipeline.helpers import COLUMNS, instance_of, motor, policies, ticks
from tests.shared import ROOT

CRASH = """
import duckdb, os, sys
connection = duckdb.connect(sys.argv[1])
connection.execute("UPDATE book SET amount = 2 * amount")
os._exit(0)
"""


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["view", "log"])
def test_lineage_follows_what_a_duckdb_file_gives(tmp_path, kind):
    book, file = policies(), tmp_path / "book.duckdb"
    book.to_parquet(rows := tmp_path / "rows.parquet")
    with duckdb.connect(file) as connection:
        connection.execute(f"CREATE {'VIEW' if kind == 'view' else 'TABLE'} book AS FROM '{rows.as_posix()}'")
    review, content = motor(tmp_path, policies={"path": file.name, **COLUMNS, "year": "year"}), file.read_bytes()
    first = run_review(review, select=["cells"]).records
    book.assign(amount=2 * book["amount"]).to_parquet(rows)
    if kind == "log":
        subprocess.run([sys.executable, "-c", CRASH, file], check=True)
    second = run_review(review, select=["cells"]).records
    assert file.read_bytes() == content and second["cells"].figures["claim_amount"] == approx(2 * book["amount"].sum())
    assert first["source"].content[0]["sha256"] != second["source"].content[0]["sha256"]
    assert run_review(review, select=["cells"]).ran == []


def test_an_extract_that_is_put_back_runs_again(tmp_path):
    review, file, requests = motor(tmp_path), tmp_path / "policies.csv", []
    for name, seed in (("a", 1), ("b", 2)):
        policies(seed, 300).to_csv(tmp_path / name, index=False)
    with instance_of(review) as instance:
        (look := ticks(review, "source_files", instance))()
        for name in "aba":
            shutil.copy2(tmp_path / name, file)
            requests += look() + look() + look()
    assert [(request.partition_key, request.run_key) for request in requests] == [("2024", None)] * 3


def test_sensors_leave_large_files_to_a_run(tmp_path, monkeypatch):
    review = motor(tmp_path)
    monkeypatch.setattr(sensors, "MOST_BYTES", 1000)
    with instance_of(review) as instance:
        with monkeypatch.context() as patch:
            patch.setattr("tariff_pipeline.reading.sources.describe_file", None)
            ticks(review, "years", instance)()
            (look := ticks(review, "source_files", instance))()
            policies(1).to_csv(tmp_path / "policies.csv", index=False)
            (request,) = look() + look() + look()
        job = build_definitions([review]).resolve_job_def(request.job_name)
        assert job.execute_in_process(instance=instance, tags=request.tags).success
        assert [(request.job_name, request.partition_key) for request in look() + look()] == [("motor_review", "2024")]


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("typo", ["factros: {}\n", "selection: [\n"])
def test_a_review_that_is_due_fails_while_its_file_is_broken_and_then_runs(tmp_path, typo):
    due = (datetime.now(UTC) - timedelta(days=3)).replace(minute=0, second=0, microsecond=0)
    due = due.replace(day=min(due.day, 28))
    review, year = motor(tmp_path, schedule={"month": due.month, "day": due.day, "hour": due.hour}), str(due.year - 1)
    text, whole = review.read_text(), build_definitions([review]).get_repository_def()
    review.write_text(text + typo)
    broken = build_definitions([review]).get_repository_def()
    assert [(s.name, s.cron_schedule) for s in broken.schedule_defs] == [
        (s.name, s.cron_schedule) for s in whole.schedule_defs
    ]
    assert {sensor.name for sensor in broken.sensor_defs} == {sensor.name for sensor in whole.sensor_defs}
    with instance_of(review) as instance:
        context = dg.build_schedule_context(instance, due, repository_def=broken)
        (request,) = broken.get_schedule_def("motor_yearly").evaluate_tick(context).run_requests
        run = broken.get_job("motor_review").execute_in_process(
            None, instance, request.partition_key, raise_on_error=False
        )
        assert "review.yaml, line" in run.get_step_failure_events()[0].step_failure_data.user_failure_data.description

        def look(cursor):
            context = dg.build_sensor_context(cursor=cursor, repository_def=whole, instance_ref=instance.get_ref())
            return whole.get_sensor_def("motor_overdue").evaluate_tick(context)

        before = (due - timedelta(hours=1)).isoformat()
        assert [request.partition_key for request in look(before).run_requests] == [year]
        assert look(look(before).cursor).run_requests == look(None).run_requests == []
        review.write_text(text)
        run_review(review, int(year), select=["source"])
        assert look(before).run_requests == []


def test_merging_changes_nothing_of_the_host_and_upstream_comes_first(tmp_path):
    @dg.asset(key=["warehouse", "extract"])
    def extract():
        motor(tmp_path, policies(1), upstream=["warehouse/extract"])

    executor, loggers = (
        dg.multiprocess_executor.configured({"max_concurrent": 3}, "theirs"),
        {"json": dg.json_console_logger},
    )
    host = dg.Definitions(assets=[extract], executor=executor, loggers=loggers)
    review = motor(tmp_path, upstream=["warehouse/extract"])
    for workers, used in ((None, "theirs"), (1, "in_process")):
        merged = dg.Definitions.merge(host, build_definitions([review], workers=workers))
        dg.Definitions.validate_loadable(merged)
        assert (merged.executor, merged.resolve_job_def("motor_review").executor_def.name) == (executor, used)
    assert merged.resolve_asset_graph().get(dg.AssetKey(["motor", "source"])).parent_keys == {extract.key}
    assert run_review(review, select=["source"]).ran == ["source"]


@pytest.mark.parametrize(
    ("location", "name", "foreign"),
    [("tariff", "motor_yearly", False), ("etl", "nightly", True), ("tariff", "home_yearly", True)],
)
def test_another_projects_home_is_known(tmp_path, location, name, foreign):
    origin = RemoteInstigatorOrigin(
        RemoteRepositoryOrigin(RegisteredCodeLocationOrigin(location), "__repository__"), name
    )
    state = InstigatorState(
        origin, InstigatorType.SCHEDULE, InstigatorStatus.RUNNING, ScheduleInstigatorData("0 0 * * *")
    )
    with dg.DagsterInstance.from_config(str(tmp_path)) as instance:
        instance.add_instigator_state(state)
    assert serves_others(tmp_path, "tariff", ["motor"]) == foreign


@pytest.mark.long
def test_a_proposal_is_approved_from_an_archive(tmp_path):
    with pytest.raises(AwaitingApprovalError):
        run_review(motor(tmp_path / "here", publish={"approval": True}))
    there = shutil.copytree(tmp_path / "here", tmp_path / "there", copy_function=shutil.copyfile)
    assert run_review(there / "review.yaml", approved_by="Board").ran == ["tariff", "workbook", "report"]


@pytest.mark.long
@pytest.mark.parametrize("name", ["a%20b", *(["what?"] if os.name == "posix" else [])])
def test_signs_of_urls_in_the_output_path(tmp_path, monkeypatch, name):
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    assert load_tariff(run_review(motor(tmp_path), out=tmp_path / name).version).label == "motor 2024 v0001"
    assert {path.name for path in tmp_path.iterdir()} == {"home", name, "policies.csv", "review.yaml"}


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("4Gi", "4.0 GiB"),
        ("512 MiB", "512.0 MiB"),
        ("2g", "1.8 GiB"),
        ("1073741824", "1.0 GiB"),
        ("lots", None),
        ("4", None),
    ],
)
def test_the_memory_limit_in_any_usual_spelling(monkeypatch, text, shown):
    monkeypatch.setenv("TARIFF_MEMORY_LIMIT", text)
    try:
        with connect() as database:
            assert database.connection.execute("SELECT current_setting('memory_limit')").fetchone() == (shown,)
    except InputError as error:
        assert shown is None and "such as 4GB" in str(error)


@pytest.mark.slow
def test_an_installed_package_writes_no_demo(tmp_path):
    shutil.copytree(Path(tariff_pipeline.__file__).parent, tmp_path / "tariff_pipeline")
    environment = {name: value for name, value in os.environ.items() if name not in ("TARIFF_REVIEWS", "PYTHONPATH")}
    command = [sys.executable, "-c", "import tariff_pipeline.definitions"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert "TARIFF_REVIEWS is not set" in result.stderr and not (tmp_path / "demo").exists()


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize(("command", "said"), [("check", "successfully"), ("list", "motor_yearly")])
def test_dg_works_in_a_checkout(tmp_path, command, said):
    scripts = Path(sys.executable).parent
    settings = {"TARIFF_REVIEWS": str(motor(tmp_path)), "DAGSTER_DG_UPDATE_CHECK_ENABLED": "false", "COLUMNS": "200"}
    settings |= {"DAGSTER_DISABLE_TELEMETRY": "1", "PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run(
        [scripts / "dg", command, "defs"],
        cwd=ROOT,
        env=os.environ | settings,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert result.returncode == 0 and said in result.stdout, result.stderr
