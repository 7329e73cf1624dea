"""`derive` and `where`."""

import io
import json
import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import InputError, load_review, load_tariff, rate_file, rate_frame
from tariff_pipeline.published.layout import manifest_checksum
from tests.pipeline.helpers import COLUMNS, by_zone, motor, policies, read, run_steps
from tests.postgres import postgres

TEXT = """Post Code;born;start;days;claims;average;kind
01100;1980;31.01.2024;182,5;2;1.500,00;car
01200;2001;15.06.2024;365;0;;car
2A004;1975;01.03.2024;365;1;800,00;car
75001;1999;13.12.2024;73;0;;van
75002;soon;13.12.2024;73;1;50;car
"""
DERIVE = {"exposure": "days / 365", "amount": "average * claims", "zone": "left(post_code, 2)"}


def nested(call, depth=12):
    return call.format(nested(call, depth - 1) if depth else "kind")


@pytest.mark.slow
def test_columns_are_read_as_each_expression_needs_them(tmp_path):
    result = read(tmp_path, TEXT, {"derive": DERIVE, "where": "kind = 'car' AND year(start) - born > 25"})
    assert by_zone(result) == {"01": 0.5, "2A": 1} and by_zone(result, "claim_amount") == {"01": 3000, "2A": 800}
    assert result.reconciliation.set_index("step").loc["filtered", "rows"] == 2
    assert list(result.rejected["reason"]) == ["'born' is not a number: soon"]


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("expression", "levels"),
    [
        ("(2024 - claims) // 2", ["1011", "1012"]),
        (nested("split_part(nullif({}, 'x'), 'r', 1)"), ["ca", "van"]),
        ("round(" + " + ".join(["claims"] * 100) + ")", ["0", "100", "200"]),
        ("start + claims >= '2024-06-15'", ["false", "true"]),
        ("CASE WHEN average IS NULL THEN 'Zürich' ELSE kind END -- a remark", ["car", "Zürich"]),
        ("\"Post Code\" IN ('01100', '2A004')", ["false", "true"]),
        ("upper(kind) || '-' || claims", ["CAR-0", "CAR-1", "CAR-2", "VAN-0"]),
        ("coalesce(average, 0) > amount / 2", ["false", "true"]),
    ],
)
def test_expressions(tmp_path, expression, levels):
    derive = DERIVE | {"amount": "coalesce(average, 0) * claims", "zone": expression}
    assert list(by_zone(read(tmp_path, TEXT, {"derive": derive}))) == levels


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    "derive",
    [
        {"a": "2024 - born", "zone": "a // 10 * 10"},
        {"zone": "nullif(born, 1980) // 10 + abs(born) // 100"},
        {"zone": "(CASE WHEN born > 1990 THEN 1990 ELSE born END) // 7 // 2"},
        {"a": "coalesce(born, 0)", "zone": "right(a::TEXT, 2)"},
        {"a": "least(claims, 1)", "zone": "CASE WHEN a = '1' THEN 'some' ELSE 'none' END"},
        {"zone": "kind || if(born > 1990, '2.0', '2') || -claims"},
        {"zone": "kind || greatest(exposure * 2, amount) || least(born, claims) || coalesce(claims, 0)"},
        {"zone": "round(round(exposure/2)/2) + round(born)/claims::INT/*/ */>2001"},
        {"a": "kind || '1.0'", "zone": "a = 'car1.0'"},
        {"zone": "kind || if(born > 1990, claims, 7) || (born - 1)"},
        {"zone": "concat(CAST(claims + 1 AS VARCHAR), CASE WHEN kind = 'car' THEN born END)"},
    ],
)
def test_whole_numbers_behave_as_in_a_table_of_integers(tmp_path, derive):
    text = "born,kind,claims,exposure,amount\n1980,car,2,1,9\n2001,van,0,2,0\n1975,car,1,4,9\n1999,van,1,8,9\n"
    result = read(tmp_path, text, {"derive": derive})
    table = duckdb.read_csv(tmp_path / "policies.csv")
    for name, expression in derive.items():
        table = table.project(f"*, {expression} AS {name}")
    assert by_zone(result) == dict(table.aggregate("coalesce(zone::TEXT, '(missing)'), sum(exposure)").fetchall())


@pytest.mark.slow
def test_quotes_that_another_reader_has_typed_keep_their_rates(tmp_path):
    book = policies()
    young, north = book["age"] < 30, book["zone"] == "North"
    written = {"young": np.where(young, "TRUE", "FALSE"), "post": np.where(north, "08700", "87000")}
    raw = book.assign(**written, value=np.where(book["cover"] == 1, "25.000", "800,5"))
    derive = {"a": "young = 'TRUE'", "b": "left(post, 2)", "c": "value / 1000", "d": "'y' || (year + 1)"}
    # Negative zeros, halves, and a division of integers.
    derive |= {"e": "round((age - 40) / 50)/1", "f": "ceil(-age/100)", "g": "length('ü/')/age::INTEGER > 0.05"}
    factors = {"a": {}, "b": {}, "c": {"bands": [10]}, "d": {}, "e": {}, "f": {}, "g": {}}
    folder = run_steps(
        motor(tmp_path, raw, policies={"path": "policies.csv", **COLUMNS, "derive": derive}, factors=factors)
    )
    quotes = raw[["young", "post", "value", "year", "age"]][:50].reset_index()
    expected, sql = (
        rate_frame(folder, quotes).to_numpy(),
        (folder / "tariff/v0001/rate.sql").read_text(encoding="utf-8"),
    )

    def by_sql(frame):
        with duckdb.connect() as connection:
            connection.register("quotes", frame)
            return connection.execute(sql).df().sort_values("index")["rate"].to_numpy()

    typed, stripped = quotes.assign(young=young), quotes.astype({"post": int})
    assert by_sql(typed) == approx(expected) and rate_frame(folder, typed).to_numpy() == approx(expected)
    assert np.isnan(by_sql(stripped)).all()
    with pytest.raises(InputError, match="leading zeros, so store it as text"):
        rate_frame(folder, stripped)
    table = "CREATE TABLE quotes (index int, young bool, post text, value text, year int, age int);"
    rows = typed.to_csv(index=False, header=False, lineterminator="\n")
    with postgres() as run:
        rated = run(f"{table} COPY quotes FROM STDIN (FORMAT csv);\n{rows}\\.\n{sql}")
    assert pd.read_csv(io.StringIO(rated)).sort_values("index")["rate"].to_numpy() == approx(expected)


@pytest.mark.parametrize(
    "expression",
    [
        "(SELECT content FROM read_text('review.yaml'))",
        "current_setting('temp_directory')",
        "getenv('HOME')",
        "random()",
        "sum(claims)",
        "row_number() OVER ()",
        "1 FROM stored.rows",
        "1; SELECT 2",
        "1), (2",
        "1 UNION SELECT 2",
        "kind.getvariable()",
        "COLUMNS(*)",
        "#1",
        "left(kind",
    ],
)
def test_an_expression_can_read_nothing_but_its_row(tmp_path, expression):
    review = motor(
        tmp_path, policies(rows=5), policies={"path": "policies.csv", **COLUMNS, "derive": {"x": expression}}
    )
    with pytest.raises(InputError, match=r"line \d+, key `policies.derive.x`"):
        load_review(review)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"derive": DERIVE | {"zone": "left(postal, 2)"}}, "derive.zone`: .* no column 'postal'"),
        ({"derive": DERIVE | {"zone": "kind::INTEGER"}}, "derive.zone`: .*Conversion Error.*'car'"),
        ({"derive": DERIVE | {"zone": "left(kind)"}}, "derive.zone`: .*Binder Error"),
        ({"derive": DERIVE | {"zone": "lpad(kind, 1000 * 1000000, kind)"}}, "derive.zone`: .*text of over 20000"),
        ({"derive": DERIVE | {"zone": nested("replace({}, 'a', 'aaaaaaaaaa')")}}, "derive.zone`: .*text of over 20000"),
        ({"derive": {"zone": nested("coalesce({}, kind) || kind")}}, "derive.zone`: .*Split it"),
        ({"derive": dict.fromkeys(map(str, range(1001)), "1")}, "derive`: There are 1,001"),
        ({"derive": DERIVE, "where": "claims + 1"}, "where`: This gives DOUBLE"),
    ],
)
def test_a_wrong_expression_gets_its_key_line_and_reason(tmp_path, keys, message):
    with pytest.raises(InputError, match=rf"line \d+, key `policies.*{message}"):
        read(tmp_path, TEXT, keys)


@pytest.fixture(scope="module")
def derived(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("derived"), policies()
    raw = frame.assign(Born=frame["year"] - frame["age"], start=frame["year"].astype(str) + "-02-01").drop(
        columns="age"
    )
    derive = {"age": "extract(year FROM start) - born", "zone": "left(zone, 1)", "odd": "cover % 2"}
    section = {"path": "policies.csv", **COLUMNS, "derive": derive, "where": "cover < 3"}
    factors = {"age": {"bands": [30]}, "zone": {}, "odd": {}}
    plain = frame.query("cover < 3").assign(odd=frame["cover"] % 2)
    expected = rate_frame(
        run_steps(motor(folder / "plain", plain, factors=factors)), frame.assign(odd=frame["cover"] % 2)
    )
    return run_steps(motor(folder, raw, policies=section, factors=factors)), raw[:200], expected[:200].to_numpy()


def test_quotes_get_the_same_derivations(derived, tmp_path):
    folder, raw, expected = derived
    assert rate_frame(folder, raw).to_numpy() == approx(expected)
    raw.assign(Born=["x", *raw["Born"][1:]]).to_csv(tmp_path / "quotes.csv", index=False)
    doubts = rate_file(folder, tmp_path / "quotes.csv", tmp_path / "rated.csv", unseen="null").doubts
    assert doubts["filtered out of the review by `where`"] == (raw["cover"][1:] == 3).sum()
    assert pd.read_csv(tmp_path / "rated.csv")["rate"].to_numpy() == approx([np.nan, *expected[1:]], nan_ok=True)


def test_rate_sql_has_them_too(derived):
    folder, raw, expected = derived
    quotes, sql = (
        raw[["Born", "start", "zone", "cover"]].reset_index(),
        (folder / "tariff/v0001/rate.sql").read_text(encoding="utf-8"),
    )
    with duckdb.connect() as connection:
        connection.register("quotes", quotes)
        assert connection.execute(sql).df().sort_values("index")["rate"].to_numpy() == approx(expected)
    table = 'CREATE TABLE quotes (index int, "Born" int, start date, zone text, cover int);'
    table += " COPY quotes FROM STDIN (FORMAT csv);\n"
    with postgres() as run:
        rated = run(table + quotes.to_csv(index=False, header=False, lineterminator="\n") + "\\.\n" + sql)
    assert pd.read_csv(io.StringIO(rated)).sort_values("index")["rate"].to_numpy() == approx(expected)


def test_a_tariff_whose_expression_reads_a_file_is_refused(derived, tmp_path):
    version = shutil.copytree(derived[0] / "tariff/v0001", tmp_path / "copy")
    manifest = json.loads((version / "manifest.json").read_bytes())
    manifest["review"]["policies"]["derive"]["zone"] = "(FROM read_text('manifest.json'))"
    (version / "manifest.json").write_text(
        json.dumps(manifest | {"checksum": manifest_checksum(manifest)}), encoding="utf-8"
    )
    with pytest.raises(InputError, match="expression for zone is refused"):
        load_tariff(version)
