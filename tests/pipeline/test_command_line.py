import subprocess
import sys

import pandas as pd
import pytest
from pytest import approx

import tariff_models
import tariff_pipeline
from tariff_pipeline import load_tariff, run_review
from tests.pipeline.helpers import motor, policies, run_steps, summed, tariff
from tests.shared import shared


@pytest.mark.long
def test_help_and_a_run_with_nothing_to_do_import_nothing_heavy(tmp_path):
    run_review(review := motor(tmp_path))
    for arguments, expected in ((["--help"], "verify"), (["run", review], "nothing has changed")):
        command = [sys.executable, "-X", "importtime", "-m", "tariff_pipeline", *arguments]
        result = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
        imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
        assert expected in result.stdout and "typer" in imported and not {"dagster", "pandas", "duckdb"} & imported


def test_the_command_the_packages_and_the_manifest_have_one_version(tmp_path):
    version = tariff_models.__version__
    assert (tariff("--version").stdout, tariff_pipeline.__version__) == (f"tariff {version}\n", version)
    assert load_tariff(run_steps(motor(tmp_path))).manifest["packages"]["tariff-pipeline"] == version


@pytest.mark.long
def test_exit_statuses_and_messages(tmp_path):
    def stops(status, message, *arguments):
        result = tariff(*arguments)
        assert (result.returncode, "Traceback" in result.stderr) == (status, False) and message in result.stderr

    stops(2, "cannot be read", "run", tmp_path / "none.yaml")
    stops(2, "Did you mean 'zone'", "run", motor(tmp_path, factors=["zonne"]))
    stops(2, "no step 'modle'", "run", motor(tmp_path), "--select", "modle")
    stops(2, "holds no published tariff", "rate", tmp_path, tmp_path / "policies.csv", "--output", tmp_path / "x.csv")
    frame = policies()
    frame.loc[:99, "exposure"] = -1
    stops(3, "policies.csv, line 2: 'exposure' is negative", "run", motor(tmp_path, frame))
    assert len(pd.read_parquet(tmp_path / "output/motor/2024/rejected.parquet")) == 100
    version = run_steps(motor(tmp_path)) / "tariff/v0001"
    (version / "rates.parquet").unlink()
    stops(3, "rates.parquet is missing", "verify", version)


@pytest.mark.long
@pytest.mark.parametrize("name", ["swedish_motorcycle", "swedish_motor_1977", "belgian_mtpl", "french_motor"])
def test_real_portfolios_run_whole(tmp_path, name):
    outcome = run_review(shared(f"reviews/{name}.yaml"), out=tmp_path)
    comparison = pd.read_parquet(outcome.folder / "comparison.parquet").set_index("model")
    assert outcome.version and comparison["converged"].all()
    assert all(
        record.findings[0].passed for step, record in outcome.records.items() if step.startswith("subdivisions/")
    )
    if name == "swedish_motorcycle":
        assert list(comparison["chi_square"][:3]) == approx([333.0782, 548.6578, 527.6484], abs=5e-5)
    if name == "french_motor":
        steps = pd.read_parquet(outcome.folder / "reconciliation.parquet").set_index("step")[
            ["claim_count", "claim_amount"]
        ]
        assert list(steps.loc["in cells"]) == approx([7932, 9_351_540], abs=1e-6)
        assert list(steps.loc["set aside"]) == [1314, 1_751_392]


def test_the_french_portfolio_stops_without_its_allowance(tmp_path):
    text = shared("reviews/french_motor.yaml").read_text(encoding="utf-8").replace("../data", shared("data").as_posix())
    (tmp_path / "review.yaml").write_text(text.replace("max_rejected", "# max_rejected"), encoding="utf-8")
    stop = summed(tmp_path / "review.yaml", 2004).findings[1]
    assert stop.stops and not stop.passed
    assert all(part in stop.message for part in ("1,314 of 9,246", "1,751,392 (15.8%)", "no policy", "`max_rejected`"))
