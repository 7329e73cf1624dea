"""Kill runs at random moments, and check after each that nothing is lost.

python -m tests.pipeline.kill_runs COUNT [SEED] [FIRST]

Each ten runs have another kind of review; those from 10 are renewals from a manual.
"""

import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pandas as pd

from tariff_pipeline import load_tariff, rate_frame
from tariff_pipeline.published.layout import checksum_faults, version_folder, versions_in
from tests.pipeline import perils
from tests.pipeline.helpers import FACTORS, motor, policies, tariff

RENEWAL_STEPS = ["in_force", "manual", "transition"]
MANY_FITS = {"subdivisions": {name: {"factors": [name]} for name in FACTORS}}


def assert_whole(year, published):
    """`published` has the bytes of every published file seen so far, and gains the new ones."""
    for version in versions_in(year / "tariff"):
        assert checksum_faults(version) == []
        for path in filter(Path.is_file, version.rglob("*")):
            published.setdefault(path, path.read_bytes())
    assert all(path.read_bytes() == content for path, content in published.items())
    if (year / "tariff/latest.json").exists():
        load_tariff(year)
    if (copy := year.parents[2] / "copy" / "latest.json").exists():
        assert checksum_faults(version_folder(copy.parent)) == []
    for path in year.rglob("*.parquet"):
        if ".state" not in path.parts:
            pd.read_parquet(path)
    if (year / "report.html").exists():
        assert (year / "report.html").read_text(encoding="utf-8").endswith("</html>")


def kill_runs(folder, count, seed=0, first=0):
    """Returns how often the kill came after each step."""
    chance, year, published, moments = random.Random(seed), folder / "output/motor/2024", {}, Counter()
    steps = [
        "start",
        "source",
        "policies",
        "cells",
        "adequacy",
        "models",
        "comparison",
        "selection",
        "impact",
        "tariff",
        "report",
    ]
    for number in range(first, first + count):
        if number % 10 == 0:  # Some kills should fall on the very first run.
            shutil.rmtree(folder / "output", ignore_errors=True)
            shutil.rmtree(folder / "copy", ignore_errors=True)
            published.clear()
        frame = policies(seed=number)
        keys = {"publish": {"copy_to": "copy"}} if (number // 10) % 2 == 0 else {}
        is_renewal = (number // 10) % 4 == 1
        if with_perils := (number // 10) % 4 in (1, 2):
            frame, claims = tables = perils.portfolio(number, 2000)
            keys |= MANY_FITS if (number // 10) % 8 in (1, 2) else {}
            keys |= perils.renewal_keys(folder) if is_renewal else {"selection": {}}
            review = perils.with_perils(folder, tables, **keys)
        else:
            review = motor(folder, frame, **keys)
        command = [sys.executable, "-u", "-m", "tariff_pipeline", "run", "--verbose", review]
        after = (
            "start"
            if number % 10 == 0
            else chance.choice(
                [*steps, "impact", "impact", *["workbook"] * ("publish" in keys), *RENEWAL_STEPS * is_renewal]
            )
        )
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
            # Counted from the end of a step, so that short steps such as publishing are hit too.
            if after != "start":
                next(line for line in run.stdout if after in line.split()[0].split("/"))
            time.sleep(chance.uniform(0, 5 if after == "start" else 0.25))
            run.kill()
        moments[after] += 1
        assert_whole(year, published)
        again = tariff("run", folder / "review.yaml")
        assert again.returncode == 0, again.stderr
        assert_whole(year, published)
        assert len(versions_in(year / "tariff")) == number % 10 + 1
        expected = (claims if with_perils else frame)["amount"].sum()
        if is_renewal:
            frame = frame[frame["year"] == 2024]
            expected = 1050 * frame["exposure"].sum()
        charged = rate_frame(folder / "copy" if "publish" in keys else year, frame) @ frame["exposure"]
        assert abs(charged / expected - 1) < 1e-9
    return moments


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("Nothing was lost. Killed after:", dict(kill_runs(Path(scratch), *map(int, sys.argv[1:]))))
