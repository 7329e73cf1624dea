"""Against a real Dagster instance."""

import hashlib
import json
import os
import shutil
from datetime import datetime
from zoneinfo import ZoneInfo

import dagster as dg
import pandas as pd
import pytest

from tariff_models import multiplicative
from tariff_pipeline import AwaitingApprovalError, CheckError, TariffError, build_definitions, load_tariff, run_review
from tariff_pipeline.orchestration.home import dagster_home
from tests.pipeline.helpers import instance_of, motor, policies, ticks

MODELS = {
    "marginal_totals": {"method": "marginal_totals"},
    "glm": {"method": "grm", "family": "gamma", "target": "severity", "base": []},
}
DECISION = ["comparison", "selection", "impact", "tariff", "workbook", "report"]


def materialise(review, names, config=None):
    """As the UI's launchpad would: only these assets, and with this config."""
    job = build_definitions([review]).resolve_job_def("motor_review")
    keys = [dg.AssetKey(["motor", *name.split("/")]) for name in names]
    ops = {keys[0].to_python_identifier(): {"config": config}} if config else {}
    with instance_of(review) as instance:
        return job.execute_in_process({"ops": ops}, instance, "2024", raise_on_error=False, asset_selection=keys)


def failure(result):
    return result.get_step_failure_events()[0].step_failure_data.user_failure_data.description


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    review = motor(tmp_path_factory.mktemp("finished"), models=MODELS, subdivisions={"ages": {"factors": ["age"]}})
    return review, run_review(review)


@pytest.fixture
def review(finished, tmp_path):
    """A copy of a review that has run."""
    return shutil.copytree(finished[0].parent, tmp_path / "copy") / "review.yaml"


def test_assets_explain_themselves(finished):
    review, outcome = finished
    for spec in build_definitions([review]).resolve_all_asset_specs():
        assert spec.description and spec.kinds and spec.code_version and spec.group_name.startswith("motor_")
    with instance_of(review) as instance:
        run = instance.get_run_by_id(outcome.run_id)
        assert run.is_success and run.tags["dagster/partition"] == "2024"
        model = instance.get_latest_materialization_event(
            dg.AssetKey(["motor", "models", "marginal_totals"])
        ).asset_materialization
        checks = instance.all_logs(run.run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    assert model.tags["dagster/data_version"] == outcome.records["models/marginal_totals"].fingerprint
    assert isinstance(model.metadata["chi_square"], dg.FloatMetadataValue)
    assert "| multiplier | zone | East |" in model.metadata["preview"].value
    assert model.metadata["dagster/row_count"].value == 10
    assert "estimate" in [column.name for column in model.metadata["dagster/column_schema"].value.columns]
    passed = {(evaluation := entry.dagster_event.event_specific_data).check_name: evaluation.passed for entry in checks}
    assert passed.items() >= {"reconciliation": True, "adequacy": False, "convergence": True, "balance": True}.items()


def test_the_manifest_gives_the_lineage(finished):
    review, outcome = finished
    manifest = load_tariff(outcome.folder).manifest
    assert manifest["inputs"][0]["sha256"] == hashlib.sha256((review.parent / "policies.csv").read_bytes()).hexdigest()
    assert (manifest["run_id"], manifest["packages"]["dagster"]) == (outcome.run_id, dg.__version__)
    assert manifest["review"]["factors"]["age"]["bands"] == [30, 55]


@pytest.mark.long
def test_only_what_is_out_of_date_runs(review):
    assert run_review(review).ran == []
    os.utime(review.parent / "policies.csv")
    assert run_review(review).ran == []
    review.write_text(review.read_text().replace("family: gamma", "family: normal"))
    outcome = run_review(review)
    assert outcome.ran == ["models/glm", *DECISION] and outcome.version.name == "v0001"
    (outcome.folder / "subdivisions/ages.parquet").unlink()
    assert run_review(review).ran == ["subdivisions/ages", "report"]
    assert run_review(review, select=["glm"], force=True).ran == ["models/glm"]
    policies(seed=1).to_csv(review.parent / "policies.csv", index=False)
    assert run_review(review, select=["adequacy"]).ran == ["source", "policies", "cells", "adequacy"]


@pytest.mark.long
def test_a_model_is_rerun_alone_with_an_override_that_is_recorded(review):
    (review.parent / "policies.csv").rename(review.parent / "away.csv")
    assert materialise(review, ["models/marginal_totals"], {"options": {"method": "bailey_simon"}}).success
    assert "never mixed" in failure(materialise(review, ["tariff"]))
    assert materialise(review, DECISION).success
    manifest = load_tariff(review.parent / "output/motor/2024").manifest
    assert manifest["version"] == "v0002" and manifest["overrides"] == {
        "models/marginal_totals": {"method": "bailey_simon"}
    }
    assert "Did you mean 'family'" in failure(materialise(review, ["models/glm"], {"options": {"famly": "normal"}}))
    (review.parent / "away.csv").rename(review.parent / "policies.csv")
    assert run_review(review).ran == ["models/marginal_totals", *DECISION]


@pytest.mark.slow
def test_publishing_refuses_a_mix_of_old_and_new(review):
    policies(seed=1).to_csv(review.parent / "policies.csv", index=False)
    assert "has changed since its hash was taken" in failure(materialise(review, ["policies"]))
    assert materialise(review, ["source", "policies", "cells", "adequacy", "models/marginal_totals"]).success
    assert "needs `models/glm`" in failure(materialise(review, DECISION))
    assert load_tariff(review.parent / "output/motor/2024").folder.name == "v0001"


@pytest.mark.slow
def test_a_failing_model_stops_only_what_needs_it(review, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("tariff_models.grm.search.maximum_likelihood", lambda *_: 1 / 0)
        outcome = run_review(review, select=["models+"], force=True)
    assert list(pd.read_parquet(outcome.folder / "comparison.parquet")["status"]) == ["converged", "error"]
    assert [path.name for path in (outcome.folder / "models/glm").iterdir()] == ["summary.parquet"] and outcome.version

    with monkeypatch.context() as patch:
        patch.setattr(multiplicative, "maximise", lambda *_: 1 / 0)
        with pytest.raises(TariffError, match="ZeroDivisionError"):
            run_review(review, select=["models+"], force=True)
    assert run_review(review).version.name == "v0001"


@pytest.mark.slow
def test_inadequate_data_stops_the_models_in_this_run_and_in_later_ones(tmp_path):
    review = motor(tmp_path, adequacy={"on_failure": "stop"})
    for _ in range(2):
        with pytest.raises(CheckError, match="claims are too few"):
            run_review(review)
    assert "claims are too few" in failure(materialise(review, ["models/marginal_totals"]))
    assert not (tmp_path / "output/motor/2024/models").exists()
    assert "The models were not fitted" in (tmp_path / "output/motor/2024/report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_publishing_waits_for_approval_of_this_very_proposal(tmp_path):
    review, folder = motor(tmp_path, publish={"approval": True}), tmp_path / "output/motor/2024"
    with pytest.raises(AwaitingApprovalError):
        run_review(review)
    assert not (folder / "tariff").exists() and "waiting for approval" in (folder / "report.html").read_text(
        encoding="utf-8"
    )
    assert run_review(review, approved_by="Pricing committee").ran == DECISION[3:]
    assert load_tariff(folder).manifest["approval"]["by"] == "Pricing committee"

    motor(tmp_path, policies(seed=1), publish={"approval": True})
    with pytest.raises(CheckError, match="changed since the proposal"):
        run_review(review, approved_by="Pricing committee")
    with pytest.raises(AwaitingApprovalError):
        run_review(review)
    assert materialise(review, ["tariff"], {"approved_by": "Board"}).success
    assert load_tariff(folder).manifest["version"] == "v0002"


@pytest.mark.long
def test_the_fan_out_in_separate_processes_gives_the_same_tariff(finished, tmp_path):
    outcome = run_review(finished[0], out=tmp_path, workers=2)
    assert (outcome.version / "rates.parquet").read_bytes() == (finished[1].version / "rates.parquet").read_bytes()
    with dg.DagsterInstance.from_config(str(dagster_home(tmp_path))) as instance:
        starts = instance.all_logs(outcome.run_id, dg.DagsterEventType.STEP_START)
    assert len({entry.dagster_event.pid for entry in starts}) == len(outcome.ran)


@pytest.mark.parametrize(
    ("keys", "cron", "zone"),
    [({}, "0 6 1 3 *", "UTC"), ({"month": 2, "day": 15, "time_zone": "Europe/Zurich"}, "0 6 15 2 *", "Europe/Zurich")],
)
def test_the_schedule_reviews_the_year_before(tmp_path, keys, cron, zone):
    review = motor(tmp_path, schedule=keys)
    repository = build_definitions([review]).get_repository_def()
    schedule = repository.get_schedule_def("motor_yearly")
    assert (schedule.cron_schedule, schedule.execution_timezone) == (cron, zone)
    with instance_of(review) as instance:
        context = dg.build_schedule_context(
            instance, datetime(2027, 3, 1, tzinfo=ZoneInfo(zone)), repository_def=repository
        )
        assert [request.partition_key for request in schedule.evaluate_tick(context).run_requests] == ["2026"]
        assert instance.get_dynamic_partitions("motor_years") == ["2026"]


@pytest.mark.slow
def test_the_sensor_waits_until_changed_files_stop_growing(tmp_path):
    review, started = motor(tmp_path, schedule={"sensor": True}), []
    with instance_of(review) as instance:
        look = ticks(review, "source_files", instance)
        for rows in (None, None, 100, 200, None, None):
            if rows:
                policies(rows=rows).to_csv(tmp_path / "policies.csv", index=False)
            started.append([request.partition_key for request in look()])
    assert started == [[], [], [], [], ["2024"], []]


def test_reviews_sit_side_by_side_and_a_broken_one_hides_none(tmp_path):
    (tmp_path / "broken.yaml").write_text("name: [", encoding="utf-8")
    files = [
        motor(tmp_path / "a"),
        tmp_path / "broken.yaml",
        motor(tmp_path / "b", name="home-2"),
        motor(tmp_path / "c"),
    ]
    definitions = build_definitions(files)
    dg.Definitions.validate_loadable(definitions)
    specs = definitions.resolve_all_asset_specs()
    assert len([spec for spec in specs if spec.key.path[-1] == "tariff"]) == 2
    errors = json.dumps([spec.metadata["error"].value for spec in specs if spec.group_name == "broken_reviews"])
    assert "not valid YAML" in errors and "has the same name" in errors
