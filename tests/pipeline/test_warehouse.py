"""Queries, against a real PostgreSQL."""

import socket
import sys

import pandas as pd
import pytest

from tariff_pipeline import InputError, TariffError, load_review, load_tariff, run_review
from tariff_pipeline.reading.remote.warehouse import Warehouse
from tests.pipeline.helpers import (
    COLUMNS,
    FACTORS,
    instance_of,
    motor,
    policies,
    run_steps,
    tariff,
    ticks,
    write_review,
)
from tests.postgres import PASSWORD, free_port, postgres

TYPES = "year int, zone text, age smallint, cover numeric(3, 1), exposure numeric, "
TYPES += "claims bigint, amount numeric(12, 2), premium float8"


@pytest.fixture(scope="module")
def server():
    with postgres() as ask:
        yield ask


@pytest.fixture
def database(server, monkeypatch):
    monkeypatch.setenv("WAREHOUSE", server.url)
    store(server, "book", TYPES, policies())
    return server


def store(ask, table, types, frame):
    rows = frame.to_csv(index=False, header=False)
    ask(f"DROP TABLE IF EXISTS {table}; CREATE TABLE {table} ({types})")
    ask(f"COPY {table} FROM STDIN (FORMAT csv);\n{rows}\\.\n")


def queried(folder, query="SELECT * FROM book;", more=(), **keys):
    folder.mkdir(exist_ok=True)
    section = {"query": query, "connection_env": "WAREHOUSE", **COLUMNS, "year": "year", "premium": "premium"}
    return write_review(folder, policies=section | dict(more), factors=FACTORS, **keys)


def cells(review):
    return pd.read_parquet(run_steps(review, until="cells") / "cells.parquet")


def test_decimals_dates_and_nulls_give_the_cells_of_a_file(database, tmp_path):
    book = policies().astype({"age": "Int64"})
    book.loc[::50, ["zone", "age"]], book.loc[::70, "amount"] = None, None
    book["start"] = pd.to_datetime(book["year"].astype(str), format="%Y") + pd.to_timedelta(book.index % 300, "D")
    book["stop"] = book["start"] + pd.Timedelta(days=200)
    store(database, "book", f"{TYPES}, start date, stop timestamp", book)
    dated = {"start": "start", "end": "stop", "year": None, "exposure": None}
    file = motor(tmp_path / "file", book, policies={"path": "policies.csv", **COLUMNS, "premium": "premium"} | dated)
    pd.testing.assert_frame_equal(cells(queried(tmp_path / "query", more=dated)), cells(file), check_exact=True)


def test_a_book_summed_in_the_warehouse_gives_the_same_cells(database, tmp_path):
    sums = ", ".join(f"sum({name}::numeric) AS {name}" for name in ("exposure", "claims", "amount", "premium"))
    summed = cells(queried(tmp_path / "query", f"SELECT year, zone, age, cover, {sums} FROM book GROUP BY 1, 2, 3, 4"))
    pd.testing.assert_frame_equal(summed.drop(columns="rows"), cells(motor(tmp_path / "file")).drop(columns="rows"))


@pytest.mark.long
def test_lineage_follows_the_rows_in_any_order_and_holds_no_secret(database, tmp_path):
    review = queried(tmp_path, "SELECT * FROM book ORDER BY random()")
    first = load_tariff(run_review(review).folder).manifest["inputs"][0]
    assert (first["query"], first["rows"]) == ("SELECT * FROM book ORDER BY random()", 6000)
    assert run_review(review).ran == []
    database("UPDATE book SET amount = amount + 0.01 WHERE ctid = (SELECT min(ctid) FROM book)")
    assert load_tariff(run_review(review).version).manifest["inputs"][0]["sha256"] != first["sha256"]
    assert not any(PASSWORD.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert not list(tmp_path.rglob(".fetch-*"))


@pytest.mark.parametrize(
    "url", ["tests:{}@127.0.0.1:PORT/x", "tests:{}%zz@127.0.0.1:PORT/x", "127.0.0.1:PORT/x?password={}&a"]
)
def test_no_failure_tells_the_secret(tmp_path, monkeypatch, url):
    monkeypatch.setenv("WAREHOUSE", "postgresql://" + url.format(PASSWORD).replace("PORT", str(free_port())))
    with pytest.raises(TariffError, match="could not be read") as caught:
        run_steps(queried(tmp_path), until="source")
    assert PASSWORD not in str(caught.value) and caught.value.__context__ is None
    with pytest.raises(InputError, match="and not the URL") as caught:
        load_review(queried(tmp_path, more={"connection_env": f"postgresql://tests:{PASSWORD}@127.0.0.1/x"}))
    assert PASSWORD not in str(caught.value)


def test_a_dropped_connection_stores_nothing(database, tmp_path):
    drop = "CASE WHEN n = 60 THEN pg_terminate_backend(pg_backend_pid()) AND pg_sleep(1) IS NULL END AS dropped"
    result = tariff(
        "run",
        queried(
            tmp_path,
            f"SELECT book.*, {drop} FROM generate_series(1, 60) AS n, "
            "LATERAL (SELECT * FROM book WHERE n > 0 OFFSET 0) AS book",
        ),
    )
    assert result.returncode == 1 and "Nothing was stored" in result.stderr and "Traceback" not in result.stderr
    assert [path for path in (tmp_path / "output").rglob("*") if path.is_file()] == []


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT * FROM boook", "refused the query.*boook"),
        ("SELECT amount::money AS amount FROM book", "amount::numeric"),
        ("SELECT gen_random_uuid() AS id", "id::text"),
        ("SELECT 1 AS a, 2 AS a", "two columns named 'a'"),
        ("DELETE FROM book RETURNING *", "refused the query"),
        ("SELECT * FROM book WHERE false", "no rows"),
    ],
)
def test_a_wrong_query_is_explained(database, tmp_path, query, message):
    with pytest.raises(InputError, match=message):
        cells(queried(tmp_path, query))
    assert database("SELECT count(*) FROM book").split() == ["count", "6000"]


def test_a_missing_driver_or_variable_gets_one_line(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="WAREHOUSE is not set"):
        run_review(queried(tmp_path))
    monkeypatch.setenv("WAREHOUSE", f"postgresql://127.0.0.1:{free_port()}/x")
    monkeypatch.setitem(sys.modules, "adbc_driver_postgresql.dbapi", None)
    with pytest.raises(InputError, match=r'^[^\n]*pip install "tariff-pipeline\[postgres\]"$'):
        run_review(queried(tmp_path))


@pytest.mark.parametrize("watch", [None, "SELECT sum(amount) FROM book"])
def test_a_sensor_notices_changed_rows_without_fetching_them(database, tmp_path, monkeypatch, watch):
    monkeypatch.setattr("tariff_pipeline.reading.remote.warehouse.Warehouse.extract", None)
    review = queried(tmp_path, more={"watch": watch})
    with instance_of(review) as instance:
        look = ticks(review, "source_files", instance)
        assert look() == look() == []
        database("UPDATE book SET amount = 2 * amount")
        assert [len(look()) for _ in range(3)] == [0, 1, 0]


def test_infinity_time_zones_and_a_last_comment(database, tmp_path):
    rows = "('2024-06-30 22:30+00'::timestamptz, 'infinity'::date), ('2024-12-30 23:30+00', '2025-12-30')"
    query = f"SELECT book.*, t.* FROM (SELECT * FROM book LIMIT 1) AS book, (VALUES {rows}) AS t(start, stop)"
    dated = {"start": "start", "end": "stop", "year": None, "exposure": None, "premium": None}
    dated |= {"valuation_date": "2024-12-31", "end_inclusive": True}
    for ending, zone, days in ((" -- it's all", None, 185 + 2), ("; -- done;\n", "Europe/Paris", 184 + 1)):
        review = queried(
            tmp_path / str(days), query + ending, more=dated | {"time_zone": zone, "watch": query + ending}
        )
        assert cells(review)["exposure"].sum() == pytest.approx(days / 366)
        assert Warehouse(load_review(review), "policies", 2024).signature()


@pytest.mark.parametrize("totals", ["", "UNION ALL SELECT NULL, NULL, 33, 6, 600"])
def test_a_level_named_total_is_not_dropped_for_sorting_last(database, tmp_path, totals):
    rows = "('Basic', 'A', 10, 1, 100), ('Plus', 'A', 12, 2, 200), ('Plus', 'B', 8, 2, 200), ('Total', NULL, 3, 1, 100)"
    query = f"SELECT * FROM (VALUES {rows}) AS t(cover, zone, exposure, claims, amount) {totals}"
    section = {"query": query, "connection_env": "WAREHOUSE", **COLUMNS}
    assert cells(write_review(tmp_path, policies=section, factors={"cover": {}, "zone": {}}))["exposure"].sum() == 33


@pytest.mark.slow
def test_a_slow_query_is_waited_for_and_a_silent_server_is_not(database, tmp_path, monkeypatch):
    monkeypatch.setattr("tariff_pipeline.reading.remote.warehouse.PATIENCE_SECONDS", 0.5)
    review = load_review(queried(tmp_path, more={"watch": "SELECT 7 FROM pg_sleep(0.9)"}))
    assert Warehouse(review, "policies", 2024).signature() == "[(7,)]"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("WAREHOUSE", f"postgresql://tests@127.0.0.1:{silent.getsockname()[1]}/x")
        with pytest.raises(TariffError, match="does not answer"):
            Warehouse(review, "policies", 2024).signature()
