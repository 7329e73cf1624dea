"""Fits that are made ahead of a run change nothing but its speed."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest

from tariff_pipeline import load_review, run_review
from tariff_pipeline.orchestration import helpers
from tariff_pipeline.orchestration.metadata import metadata_of
from tariff_pipeline.steps.ahead import work_ahead
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.graph import Graph
from tariff_pipeline.steps.runner import run_step
from tests.pipeline.helpers import motor, policies, run_steps

KEYS = {
    "models": {"grm": {"method": "grm"}},
    "subdivisions": {"zone": {"factors": ["zone"]}},
    "publish": {"model": "grm"},
}
FITS = ["models/grm", "subdivisions/zone"]


@pytest.fixture
def graph(tmp_path):
    run_steps(review := motor(tmp_path, **KEYS), until="adequacy")
    return Graph(load_review(review), tmp_path / "output", 2024)


@pytest.fixture
def performed(monkeypatch):
    steps, perform = [], Context.perform
    monkeypatch.setattr(Context, "perform", lambda context: steps.append(context.step) or perform(context))
    return steps


def test_an_adopted_draft_is_what_the_run_would_have_made(graph, performed):
    def results():
        done = [run_step(graph, name, "run") for name in FITS]
        files = {name: stamp[2] for own in done for name, stamp in own.record.files.items()}
        return files, [(metadata_of(own), own.record.findings, own.record.fingerprint) for own in done]

    work_ahead(graph, FITS, "run")
    assert not (graph.folder.path / "models").exists()
    adopted = results()
    assert performed == FITS
    work_ahead(graph, FITS, "run")  # The run has passed them.
    assert results() == adopted
    assert performed == FITS * 2


@pytest.mark.slow
@pytest.mark.parametrize("change", ["run", "options", "data", "unfinished"])
def test_a_draft_of_anything_else_is_not_adopted(graph, performed, change):
    work_ahead(graph, FITS[:1], "run")
    if change == "data":
        run_steps(motor(graph.review.file.parent, policies(seed=1), **KEYS), until="adequacy")
    if change == "unfinished":
        (graph.folder.ahead(FITS[0]) / "record").unlink()
    run_step(graph, FITS[0], "other" if change == "run" else "run", {"family": "gamma"} if change == "options" else {})
    assert performed.count(FITS[0]) == 2


@pytest.mark.slow
def test_a_helper_drafts_in_its_own_process_and_ends_with_the_run(graph):
    orders = json.dumps([str(graph.review.file), str(graph.folder.path.parents[1]), 2024, "run", FITS])
    command = [sys.executable, "-m", "tariff_pipeline.steps.ahead"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as helper:
        helper.stdin.write(f"{orders}\n".encode())
        assert helper.wait(120) == 0
    assert all((graph.folder.ahead(name) / "record").exists() for name in FITS)
    subprocess.run(command, input=f"{orders.replace('run', 'killed')}\n".encode(), timeout=120, check=True)
    assert json.loads((graph.folder.ahead(FITS[1]) / "record").read_bytes())["run_id"] == "run"


@pytest.mark.slow
def test_a_run_with_a_helper_gives_the_same_tables_and_leaves_no_drafts(tmp_path, monkeypatch):
    monkeypatch.setattr(helpers, "STEPS_FOR_A_HELPER", 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    review = motor(tmp_path, **KEYS)
    alone, helped = (run_review(review, out=tmp_path / str(own), spare_cores=own).folder for own in (False, True))
    for table in ("comparison", "subdivisions/zone", "tariff/v0001/terms"):
        pd.testing.assert_frame_equal(*(pd.read_parquet(own / f"{table}.parquet") for own in (alone, helped)))
    assert not (helped / ".state/ahead").exists()
