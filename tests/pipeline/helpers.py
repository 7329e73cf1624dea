"""Small portfolios on disk, and ways to take them through the pipeline."""

import io
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import dagster as dg
import duckdb
import numpy as np
import openpyxl
import pandas as pd
import yaml

from tariff_pipeline import build_definitions, load_review, load_tariff
from tariff_pipeline.database import connect
from tariff_pipeline.ingest.adjustments import adjust, typed_factors
from tariff_pipeline.ingest.aggregate import sum_rows
from tariff_pipeline.ingest.load import load_table
from tariff_pipeline.orchestration.home import dagster_home
from tariff_pipeline.reading.sources import find_files
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.workflow.runner import run_step
from tests.postgres import require

COLUMNS = {"exposure": "exposure", "claim_count": "claims", "claim_amount": "amount"}
ONE_MODEL = {"marginal_totals": {"method": "marginal_totals"}}


def write_review(folder, **keys):
    path = folder / "review.yaml"
    path.write_text(
        yaml.safe_dump({"name": "motor", "subdivisions": {}, "models": ONE_MODEL} | keys, sort_keys=False),
        encoding="utf-8",
    )
    return path


def summed(review_file, year=2024):
    """The cells and their reconciliation, without Dagster."""
    review, scratch = load_review(review_file), Path(tempfile.mkdtemp(dir=review_file.parent))
    if review.is_projected:
        folder, records = run_steps(review_file, year, until="cells"), records_of(review_file, year)
        tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in ("cells", "reconciliation", "rejected")}
        notes = [note for record in records.values() for note in record.notes]
        return SimpleNamespace(**tables, findings=records["cells"].findings, notes=notes)
    stored = {
        t: (scratch / f"{t}.db", load_table(review, t, find_files(review, t, year), scratch / f"{t}.db", year))
        for t in review.tables
    }
    with connect(scratch) as database:
        adjusted = adjust(sum_rows(database, review, year, stored), review, typed_factors(review))
    result = replace(adjusted.sums, cells=adjusted.cells)
    result.notes.extend(note for _, loaded in stored.values() for note in loaded.notes)
    assert result.findings[0].passed, result.reconciliation
    return result


def read(folder, content, policies=(), name="policies.csv", **keys):
    """Sum one file of policies, by its column `zone`."""
    if content is not None:
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    section = {"path": name, **COLUMNS, **dict(policies)}
    return summed(write_review(folder, **{"policies": section, "factors": {"zone": {}}, "max_rejected": 1} | keys))


def by_zone(result, measure="exposure"):
    return result.cells.groupby("zone", observed=True)[measure].sum().to_dict()


def finding(result, name):
    return next(check for check in result.findings if check.name == name)


def policies(seed=0, rows=6000):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "year": random.integers(2022, 2025, rows),
            "zone": random.choice(["North", "South", "East"], rows, p=[0.5, 0.3, 0.2]),
            "age": random.integers(18, 80, rows),
            "cover": random.choice([1, 2, 3], rows),
            "exposure": random.uniform(0.2, 1, rows).round(3),
        }
    )
    frequency = 0.4 * np.where(frame["age"] < 30, 1.6, 1) * np.where(frame["zone"] == "East", 1.4, 1)
    frame["claims"] = random.poisson(frequency * frame["exposure"])
    frame["amount"] = random.gamma(frame["claims"] * 3.0, 100 + 50 * frame["cover"]).round(2)
    frame["premium"] = (400 * frame["exposure"]).round(2)
    return frame


FACTORS = {"zone": {}, "age": {"bands": [30, 55]}, "cover": {"ordered": True}}


def motor(folder, frame=None, **keys):
    """A review of three years and three factors."""
    folder.mkdir(parents=True, exist_ok=True)
    (policies() if frame is None else frame).to_csv(folder / "policies.csv", index=False)
    section = {"path": "policies.csv", **COLUMNS, "year": "year", "premium": "premium"}
    return write_review(folder, **{"policies": section, "factors": FACTORS} | keys)


def run_steps(review_file, year=2024, until="tariff", only=False):
    """Run the steps in order, without Dagster. Returns the year's folder."""
    graph = ReviewGraph(load_review(review_file), review_file.parent / "output", year)
    for name in [until] if only else [*graph.upstream([until]), until]:
        run_step(graph, name, "test")
    return graph.folder.path


def records_of(review_file, year=2024):
    return ReviewGraph(load_review(review_file), review_file.parent / "output", year).current()


def tariff(*arguments, **options):
    command = [sys.executable, "-m", "tariff_pipeline", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=False, **options)


def ticks(review_file, sensor, instance):
    """Returns a function that lets a sensor look once, and gives its requests for runs."""
    repository, cursor = build_definitions([review_file]).get_repository_def(), None

    def look():
        nonlocal cursor
        context = dg.build_sensor_context(cursor=cursor, repository_def=repository, instance_ref=instance.get_ref())
        tick = repository.get_sensor_def(f"motor_{sensor}").evaluate_tick(context)
        cursor = tick.cursor
        return tick.run_requests

    return look


def instance_of(review_file):
    return dg.DagsterInstance.from_config(str(dagster_home(review_file.parent / "output")))


def rates_by_sql(folder, quotes, server=None):
    """What the latest rate.sql gives in DuckDB and, given a server, in PostgreSQL: a row of rates for each."""
    query = (load_tariff(folder).folder / "rate.sql").read_text(encoding="utf-8")
    quotes = quotes.assign(row=range(len(quotes)))
    with duckdb.connect() as connection:
        connection.register("quotes", quotes)
        results = [connection.execute(query).df()]
    if server:
        types = {"i": "bigint", "f": "float8", "b": "boolean", "M": "date"}
        columns = ", ".join(f'"{name}" {types.get(column.dtype.kind, "text")}' for name, column in quotes.items())
        rows = quotes.to_csv(index=False, header=False, lineterminator="\n")
        script = f"CREATE TEMP TABLE quotes ({columns}); COPY quotes FROM STDIN (FORMAT csv);\n{rows}\\.\n{query}"
        results.append(pd.read_csv(io.StringIO(server(script))))
    return np.array([result.sort_values("row")["rate"] for result in results], float)


def recalculated(paths):
    """Some workbooks of one folder, as LibreOffice calculates and saves them in its subfolder `done`."""
    require(shutil.which("soffice"), "LibreOffice to calculate the formulas")
    folder = paths[0].parent
    office = ["soffice", f"-env:UserInstallation={(folder.parent / 'office').as_uri()}", "--headless"]
    subprocess.run(
        [*office, "--convert-to", "xlsx", "--outdir", "done", *paths], cwd=folder, check=True, capture_output=True
    )
    return [openpyxl.load_workbook(folder / "done" / path.name, data_only=True) for path in paths]


def rated_by_sql(version, levels):
    """Rate rows of levels from terms.parquet, with nothing of ours."""
    names = [name for name in pd.read_parquet(version / "terms.parquet").columns if name not in ("kind", "value")]
    quoted = ['"' + name.replace('"', '""') + '"' for name in names]
    matches = " AND ".join(f"(t.{name} IS NULL OR t.{name} = p.{name})" for name in quoted)
    with duckdb.connect() as connection:
        connection.register("p", levels[names].astype(str).assign(row=range(len(levels))))
        query = f"""
            SELECT sum(value) FILTER (kind = 'base') * coalesce(product(value) FILTER (kind = 'multiplier'), 1)
                + coalesce(product(value) FILTER (kind = 'interaction'), 0) AS rate
            FROM p JOIN read_parquet(?) AS t ON {matches} GROUP BY row ORDER BY row"""
        return connection.execute(query, [str(version / "terms.parquet")]).df()["rate"].to_numpy()
