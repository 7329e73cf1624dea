"""`tariff ui` with its real webserver and daemon, driven through the API that its pages use."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager

import pytest

from tariff_models import multiplicative
from tariff_pipeline import load_tariff, run_review
from tests.pipeline.helpers import motor
from tests.postgres import free_port
from tests.shared import ROOT

direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def served(command, **options):
    """Start `tariff ui` on a free port, and yield a function that asks it a GraphQL query."""
    port = free_port()

    def ask(query):
        body, headers = json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
        with direct.open(
            urllib.request.Request(f"http://127.0.0.1:{port}/graphql", body, headers), timeout=60
        ) as reply:
            return next(iter(json.load(reply)["data"].values()))

    with subprocess.Popen(
        [*map(str, command), "--port", str(port)], stdout=subprocess.PIPE, text=True, **options
    ) as ui:
        try:
            assert any(f"Dagster is at http://127.0.0.1:{port}" in line for line in ui.stdout)
            yield ask
        finally:
            ui.send_signal(signal.SIGTERM)
            ui.communicate(timeout=90)  # Ends only when no child holds the pipe.
    assert ui.returncode == 0


def eventually(condition):
    deadline = time.monotonic() + 240
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(1)
    return result


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="stops the server with a POSIX signal")
def test_reexecution_from_failure_and_backfill(tmp_path, monkeypatch):
    review = motor(tmp_path)
    monkeypatch.setattr(multiplicative, "maximise", lambda *_: 1 / 0)  # The UI's processes do not share this.
    failed = run_review(review, raise_on_error=False)
    assert failed.error and not failed.version
    (tmp_path / "broken.yaml").write_text("name: [", encoding="utf-8")
    with served([sys.executable, "-m", "tariff_pipeline", "ui", review, tmp_path / "broken.yaml"]) as ask:

        def succeeded(count):
            runs = ask("{ runsOrError { ... on Runs { results { status } } } }")["results"]
            statuses = [run["status"] for run in runs][:-1]
            assert "FAILURE" not in statuses
            return statuses == ["SUCCESS"] * count

        nodes = "{ assetNodes { assetKey { path } partitionKeys } }"
        eventually(lambda: any(node["partitionKeys"][-3:] == ["2022", "2023", "2024"] for node in ask(nodes)))
        parameters = f'{{parentRunId: "{failed.run_id}", strategy: FROM_FAILURE}}'
        assert ask(f"mutation {{ launchRunReexecution(reexecutionParams: {parameters}) {{ __typename }} }}") == {
            "__typename": "LaunchRunSuccess"
        }
        eventually(lambda: succeeded(1))
        manifest = load_tariff(failed.folder).manifest
        assert manifest["step_runs"]["cells"] == failed.run_id != manifest["run_id"]

        paths = [node["assetKey"]["path"] for node in ask(nodes)]
        keys = ", ".join(f"{{path: {json.dumps(path)}}}" for path in paths if path[0] == "motor")
        parameters = f'{{assetSelection: [{keys}], partitionNames: ["2022", "2023"]}}'
        assert ask(f"mutation {{ launchPartitionBackfill(backfillParams: {parameters}) {{ __typename }} }}") == {
            "__typename": "LaunchBackfillSuccess"
        }
        eventually(lambda: succeeded(3))
    assert load_tariff(tmp_path / "output/motor/2023").manifest["previous"] == "motor 2022 v0001"


@pytest.mark.slow
def test_the_repositorys_workspace_loads_under_dagsters_own_command(tmp_path):
    command = [sys.executable, "-m", "dagster", "definitions", "validate", "-w", ROOT / "workspace.yaml"]
    result = subprocess.run(
        command,
        env=os.environ | {"TARIFF_REVIEWS": str(motor(tmp_path))},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0 and "Validation successful for code location tariff" in result.stdout + result.stderr
