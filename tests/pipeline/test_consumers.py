"""rate.sql in two databases, the plain tables, `tariff rate`, `rate_frame` and the workbook give one rate."""

import io

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tariff_models import Factor, RateTable, Tariff
from tariff_models.algebra import is_product
from tariff_pipeline import InputError, import_manual, load_tariff, rate_file, rate_frame
from tariff_pipeline.report.calculator import write_calculator
from tariff_pipeline.report.sheets import WorkbookWriter
from tests.pipeline.helpers import COLUMNS, motor, policies, recalculated, run_steps, tariff, write_review
from tests.postgres import postgres

ZONE, AGE = "Zo\"n'e", "Driver Age"
ZONES = ["O'Brien", 'say "hi"', "Zürich Süd", "a\\b,{c}", "*?", "0870", ""]
MODELS = [
    {"method": "gam", "pairs": [["age", "cover"], ["zone", "cover"]]},
    {"method": "anova"},
    {"method": "grm", "family": "modified_poisson", "base": ["zone", "cover"]},
    {
        "method": "grm",
        "family": "gamma",
        "base": [],
        "terms": [{"name": "i", "where": {"cover": 1, "zone": "*?", "age": "(missing)"}}],
    },
]


@pytest.fixture(scope="module")
def server():
    with postgres() as run:
        yield run


@pytest.fixture(scope="module", params=range(len(MODELS)))
def case(request, tmp_path_factory):
    """A random tariff, quotes of every awkward kind, and what `rate_frame` makes of them."""
    random, folder, rows = np.random.default_rng(request.param), tmp_path_factory.mktemp("consumers"), 12_000
    bounds = sorted(random.choice(np.arange(250, 600) / 10, 3, replace=False).tolist())
    zone, age, cover = (
        random.integers(len(ZONES), size=rows),
        random.uniform(18, 70, rows),
        random.choice([1, 2.5, 10], rows),
    )
    frame = pd.DataFrame(
        {ZONE: np.array(ZONES)[zone], AGE: np.where(random.random(rows) < 0.1, np.nan, age), "cover": cover}
    )
    rate = 0.5 * random.uniform(1, 1.5, len(ZONES))[zone] * np.exp((cover > 2) * ((age < 40) + (zone < 3)) * 0.3)
    frame = frame.assign(exposure=1.0, claims=random.poisson(rate)).eval("amount = 300.0 * claims")
    frame.to_parquet(folder / "policies.parquet")
    factors = {
        "zone": {"column": ZONE, "groups": {"it's quoted": ZONES[:2]}},
        "age": {"column": "driver_age", "bands": bounds}
        | ({"groups": {"ends": [f"<{bounds[0]:g}", f"{bounds[-1]:g}+"]}} if request.param % 2 else {}),
        "cover": {},
    }
    loadings = {"fixed_expense": float(random.integers(5, 50)), "expenses": 0.2}
    keys = {"factors": factors, "models": {"m": MODELS[request.param]}, "selection": {"loadings": loadings}}
    year = run_steps(write_review(folder, policies={"path": "policies.parquet", **COLUMNS}, **keys), until="workbook")
    zones = [*ZONES, None, " o'brien ", "ZÜRICH\u00a0 SÜD", "Zu\u0308rich Su\u0308d", "IT'S QUOTED", "870", "Nowhere"]
    ages = [*bounds, *np.nextafter(bounds, 0), np.nan, -5, 999]
    quotes = pd.MultiIndex.from_product([zones, ages, [1, 2.5, 10, 100, np.nan]], names=[ZONE, AGE, "cover"]).to_frame(
        index=False
    )
    expected = rate_frame(year, quotes, unseen="null").to_numpy()
    assert np.isfinite(expected).sum() == 12 * 9 * 3
    return load_tariff(year), quotes.assign(row=range(len(quotes))), expected


def as_text(quotes):
    ages = [repr(age) if age == age else "NA" for age in quotes[AGE].tolist()]
    return quotes.assign(**{AGE: ages, "cover": [f"{cover:g}" if cover == cover else "" for cover in quotes["cover"]]})


def test_rate_sql_in_duckdb_and_the_command(case, tmp_path):
    published, quotes, expected = case
    for frame in (quotes, as_text(quotes)):
        with duckdb.connect() as connection:
            connection.register("quotes", frame)
            rated = connection.execute((published.folder / "rate.sql").read_text(encoding="utf-8")).df()
        assert list(rated.columns) == [*quotes.columns, "rate"]
        assert rated.sort_values("row")["rate"].to_numpy() == approx(expected, rel=1e-12, nan_ok=True)
    as_text(quotes).to_csv(tmp_path / "quotes.csv", index=False)
    rate_file(published.folder, tmp_path / "quotes.csv", tmp_path / "rated.csv", unseen="null")
    assert pd.read_csv(tmp_path / "rated.csv")["rate"].to_numpy() == approx(expected, rel=1e-12, nan_ok=True)


@pytest.mark.parametrize(("age", "cover"), [("float8", "numeric(6, 2)"), ("text", "text")])
def test_rate_sql_in_postgresql(case, server, age, cover):
    published, quotes, expected = case
    rows = (as_text(quotes) if age == "text" else quotes).to_csv(index=False, header=False, lineterminator="\n")
    script = f'CREATE TEMP TABLE quotes ("Zo""n\'e" text, "{AGE}" {age}, cover {cover}, row int);\n'
    script += f"COPY quotes FROM STDIN (FORMAT csv);\n{rows}\\.\n"
    rated = pd.read_csv(io.StringIO(server(script + (published.folder / "rate.sql").read_text(encoding="utf-8"))))
    assert rated.sort_values("row")["rate"].to_numpy() == approx(expected, rel=1e-12, nan_ok=True)


def levels_from_tables(published):
    """One quote for some combinations of levels, from the plain tables alone."""
    rates = published.tariff.rates().astype(dict.fromkeys(published.tariff.names, str)).sample(4, random_state=0)
    ages = pd.concat(
        pd.read_parquet(published.folder / t["file"]) for t in published.manifest["tables"] if "age" in t["factors"]
    )
    return rates.merge(ages.drop_duplicates("age")[["age", "age_from", "age_to"]])


def test_the_plain_tables(case):
    published = case[0]
    rows, terms = levels_from_tables(published), {"base": [], "multiplier": [], "interaction": []}
    for table in published.manifest["tables"]:
        listed = pd.read_parquet(published.folder / table["file"]).drop_duplicates(table["factors"] or "value")
        joined = rows[table["factors"]].merge(listed, "left", table["factors"]) if table["factors"] else listed
        terms[table["kind"]].append(joined["value"].to_numpy() * np.ones(len(rows)))
    rates = sum(terms["base"]) * np.prod(terms["multiplier"], axis=0) + np.prod(terms["interaction"], axis=0)
    quotes = pd.DataFrame({ZONE: rows["zone"], AGE: rows["age_from"].clip(lower=0), "cover": rows["cover"]})
    assert rates == approx(rate_frame(published.folder, quotes).to_numpy(), rel=1e-12)


def calculators(folder, count):
    """The calculators of some numbered workbooks, as LibreOffice calculates them."""
    return [book["Calculator"] for book in recalculated([folder / f"{number}.xlsx" for number in range(count)])]


@pytest.mark.first_case_in_ci
@pytest.mark.slow
def test_the_workbooks_calculator(case, tmp_path):
    published = case[0]
    rates = levels_from_tables(published)[[*published.tariff.names, "rate"]].to_numpy().tolist()
    for number, (*levels, _) in enumerate([*rates, ["West", *rates[0][1:]]]):
        book = openpyxl.load_workbook(published.folder.parents[1] / "tariff.xlsx")  # Saving drops the stored results.
        for row, level in enumerate(levels, 5):
            book["Calculator"][f"B{row}"] = level
        book.save(tmp_path / f"{number}.xlsx")
    calculated = [sheet["B12"].value for sheet in calculators(tmp_path, len(rates) + 1)]
    assert calculated == [*(approx(row[-1], rel=1e-12) for row in rates), "unknown level"]


@pytest.mark.slow
def test_the_workbook_shows_a_pair_on_its_bands_and_rates_from_them(tmp_path):
    ages = ["18", "19", "20", "21", "22", "(missing)"]
    factors = Factor("age", ages, ordered=True, base="18"), Factor("cover", ["a", "b"], base="a")
    surcharges = [1, 1, 2, 2, 3, 3]
    pair = RateTable("multiplier", ("age", "cover"), np.column_stack([np.ones(6), surcharges]))
    book = WorkbookWriter(tmp_path / "book.xlsx")
    levels = book.add_sheet("Levels")
    levels.write_column(0, 0, ages)
    levels.write_column(0, 1, ["a", "b"])
    ranges = {"age": "Levels!$A$1:$A$6", "cover": "Levels!$B$1:$B$2"}
    tariff = Tariff(factors, (RateTable.constant("base", 100), pair))
    rate = write_calculator(book, book.add_sheet("Calculator"), tariff, ranges)
    book.workbook.close()
    for number, age in enumerate(ages):
        copy = openpyxl.load_workbook(tmp_path / "book.xlsx")
        copy["Calculator"]["B5"], copy["Calculator"]["B6"] = age, "b"
        copy.save(tmp_path / f"{number}.xlsx")
    assert [cell.value for cell in copy["age x cover"]["A"][3:]] == ["18 .. 19", "20 .. 21", "22", "(missing)"]
    sheets = calculators(tmp_path, len(ages))
    assert [sheet[rate.cell.split("!")[-1].replace("$", "")].value / 100 for sheet in sheets] == surcharges


def test_rate_sql_reads_decimal_commas_where_the_review_did(tmp_path):
    (tmp_path / "policies.csv").write_text(
        "sum;exposure;claims;amount\n900,50;1;1;100\n1.250,50;1;1;300\n", encoding="utf-8"
    )
    folder = run_steps(
        write_review(tmp_path, policies={"path": "policies.csv", **COLUMNS}, factors={"sum": {"bands": [1000]}})
    )
    with duckdb.connect() as connection:
        connection.register("quotes", pd.DataFrame({"sum": ["1.250", "999,9", "much"]}))
        rated = connection.execute((folder / "tariff/v0001/rate.sql").read_text(encoding="utf-8")).df()
    assert rated.set_index("sum")["rate"].to_dict() == approx({"1.250": 300, "999,9": 100, "much": np.nan}, nan_ok=True)


@pytest.mark.slow
def test_doubtful_rows_are_counted_and_marked(tmp_path):
    section = {"path": "policies.csv", **COLUMNS, "exclude": {"use": "taxi"}}
    folder = run_steps(motor(tmp_path, policies().assign(use=["taxi", "own"] * 3000), policies=section))
    lines = [
        "zone,age,cover,use",
        "North,40,1,own",
        "North,-5,1,own",
        "North,999,1,Taxi",
        "North,forty,1,own",
        "West,40,1,own",
    ]
    (tmp_path / "quotes.csv").write_text("\n".join(lines), encoding="utf-8")
    done = tariff(
        "rate", folder, tmp_path / "quotes.csv", "--output", tmp_path / "rated.csv", "--unseen", "null", "--notes"
    )
    rated, outside = pd.read_csv(tmp_path / "rated.csv"), "age outside the fitted range"
    assert list(rated["rate_note"].fillna("")) == [
        "",
        outside,
        f"{outside}; filtered out of the review by use",
        "unreadable age",
        "unseen zone",
    ]
    assert list(rated["rate"].notna()) == [True, True, True, False, False]
    assert (
        f"2 rows were rated all the same: {outside}" in done.stderr
        and "1 rows have no rate: unreadable age" in done.stderr
    )
    counted = rate_file(folder, tmp_path / "quotes.csv", tmp_path / "plain.csv", unseen="base")
    assert counted.doubts == {"unreadable age": 1, outside: 2, "filtered out of the review by use": 1}
    assert list(pd.read_csv(tmp_path / "plain.csv")["rate"].notna()) == [True, True, True, False, True]
    with pytest.raises(InputError, match="line 5.*--unseen null"):
        rate_file(folder, tmp_path / "quotes.csv", tmp_path / "plain.csv")


def test_the_workbook_imports_to_the_same_rates_and_follows_an_edit(case, tmp_path):
    published, quotes, expected = case
    workbook = published.folder.parents[1] / "tariff.xlsx"
    imported = import_manual(workbook, tmp_path / "same")
    assert rate_frame(imported.folder, quotes, unseen="null").to_numpy() == approx(expected, rel=1e-12, nan_ok=True)

    book = openpyxl.load_workbook(workbook)
    book["cover"]["B6"] = 1.5 * book["cover"]["B6"].value
    book.save(tmp_path / "edited.xlsx")
    if not is_product(published.before_expense):
        with pytest.raises(InputError, match="sheet 'cover', cell B6: The terms cannot follow"):
            import_manual(tmp_path / "edited.xlsx", tmp_path / "edited")
        return
    edited = import_manual(tmp_path / "edited.xlsx", tmp_path / "edited")
    fee = published.fixed_expense
    dearer = (expected - fee) * np.where(quotes["cover"] == 10, 1.5, 1) + fee
    assert rate_frame(edited.folder, quotes, unseen="null").to_numpy() == approx(dearer, nan_ok=True)
