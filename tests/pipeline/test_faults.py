import errno
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import dagster as dg
import duckdb
import pytest

from tariff_pipeline import CheckError, TariffError, load_tariff, run_review
from tariff_pipeline.published.layout import versions_in
from tariff_pipeline.steps.data import cells, loading
from tariff_pipeline.steps.models import model as models
from tariff_pipeline.storage import files
from tests.pipeline.helpers import motor, policies, run_steps
from tests.pipeline.kill_runs import assert_whole, kill_runs


@pytest.mark.long
def test_killed_runs_lose_nothing_and_are_marked_as_failed(tmp_path):
    assert sum(kill_runs(tmp_path, 3).values()) == 3
    with dg.DagsterInstance.from_config(str(tmp_path / "output/.dagster")) as instance:
        assert all(run.is_finished for run in instance.get_runs())


@pytest.mark.slow
def test_a_full_disk_at_any_write_of_publishing(tmp_path, monkeypatch):
    year, published = run_steps(motor(tmp_path)), {}
    assert_whole(year, published)
    review = motor(tmp_path, policies(seed=1))
    run_steps(review, until="impact")
    for allowed in itertools.count():
        calls = itertools.count()

        def fsync(descriptor, calls=calls, allowed=allowed):
            if next(calls) >= allowed:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            try:
                run_steps(review, only=True)
                break
            except TariffError as error:
                assert "Free some space" in str(error)
        assert_whole(year, published)
    assert allowed > 5 and [path.name for path in versions_in(year / "tariff")] == ["v0001", "v0002"]
    assert load_tariff(year).folder.name == "v0002"


@pytest.mark.long
def test_a_source_file_that_changes_while_it_is_read(tmp_path, monkeypatch):
    review, load = motor(tmp_path), loading.load_table

    def load_while_it_grows(*arguments):
        with (tmp_path / "policies.csv").open("a", encoding="utf-8") as file:
            file.write("2024,North,40,1,1,0,0,400\n")
        return load(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(loading, "load_table", load_while_it_grows)
        with pytest.raises(CheckError, match="has changed since its hash was taken"):
            run_review(review)
    assert run_review(review).records["cells"].figures["rows"] == 6001


@pytest.mark.slow
def test_a_step_whose_inputs_another_run_replaces_stores_nothing(tmp_path, monkeypatch):
    review, validate = motor(tmp_path), models.validate

    def overtaken(*arguments):
        run_steps(motor(tmp_path, policies(seed=1)), until="cells")
        return validate(*arguments)

    monkeypatch.setattr(models, "validate", overtaken)
    with pytest.raises(CheckError, match="Another run has just replaced"):
        run_steps(review)
    assert not (tmp_path / "output/motor/2024/models").exists()


@pytest.mark.long
def test_two_runs_of_one_year_at_once(tmp_path):
    command = [sys.executable, "-m", "tariff_pipeline", "run", motor(tmp_path)]
    runs = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for _ in range(2)]
    assert [run.wait(200) for run in runs] == [0, 0]
    assert_whole(tmp_path / "output/motor/2024", {})
    assert len(versions_in(tmp_path / "output/motor/2024/tariff")) == 1


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="Windows cannot replace an open file; the next test covers that")
def test_readers_holding_files_open_keep_a_whole_copy(tmp_path):
    year = run_steps(motor(tmp_path))
    before = (year / "cells.parquet").read_bytes()
    with (
        (year / "cells.parquet").open("rb") as reader,
        duckdb.connect(year / "policies.duckdb", read_only=True) as connection,
    ):
        again = subprocess.run(
            [sys.executable, "-m", "tariff_pipeline", "run", motor(tmp_path, policies(rows=5000))], check=False
        )
        assert again.returncode == 0 and reader.read() == before
        assert connection.execute("SELECT count(*) FROM rows").fetchone() == (6000,)
    assert load_tariff(year).folder.name == "v0002"


@pytest.mark.long
def test_a_file_that_cannot_be_replaced_is_named(tmp_path, monkeypatch):
    year, replace = run_steps(motor(tmp_path)), Path.replace

    def held_open(draft, path):
        if path.name == "cells.parquet":
            raise PermissionError
        return replace(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", held_open)
        patch.setattr(files.time, "sleep", lambda seconds: None)
        with pytest.raises(TariffError, match=r"cells\.parquet cannot be replaced. Close the program"):
            run_steps(motor(tmp_path, policies(seed=1)))
    assert_whole(year, {})
    assert run_review(tmp_path / "review.yaml").version.name == "v0002"


@pytest.mark.long
def test_an_interrupted_run_says_so_and_the_next_goes_on(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cells, "adjust", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(TariffError, match="^The run was interrupted"):
            run_review(motor(tmp_path))
    assert run_review(tmp_path / "review.yaml").ran[0] == "cells"
