"""A sum of perils is rated, verified and compared like any tariff."""

import io
import shutil

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import InputError, compare_tariffs, import_manual, load_tariff, rate_file, rate_frame
from tariff_pipeline.console import print_changes
from tariff_pipeline.published.layout import checksum_faults
from tests.pipeline.helpers import FACTORS, rated_by_sql, recalculated, run_steps
from tests.pipeline.perils import PERILS, portfolio, with_perils
from tests.postgres import postgres

COLUMNS = [*(f"rate_{name}" for name in PERILS), "rate"]
GAM = {
    "models": {"m": {"method": "gam", "pairs": [["zone", "cover"]]}},
    "factors": FACTORS | {"age": {"bands": "auto"}},
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Own damage has bands of its own, and glass a model with interaction scores."""
    folder = tmp_path_factory.mktemp("perils")
    perils = PERILS | {"glass": PERILS["glass"] | {"models": {"m": {"method": "anova", "factors": ["zone", "cover"]}}}}
    published = load_tariff(run_steps(with_perils(folder, perils=perils, **GAM), until="workbook"))
    assert published.perils["own damage"].codings["age"] != published.perils["liability"].codings["age"]
    values = [["North", "East", "West"], [19, 23, 47.5, 90, np.nan], [1, 3], [0, 80, np.nan]]
    quotes = pd.MultiIndex.from_product(values, names=["zone", "age", "cover", "premium_damage"]).to_frame(index=False)
    quotes.assign(row=quotes.index).to_parquet(folder / "quotes.parquet")
    rate_file(published.folder, folder / "quotes.parquet", folder / "rated.parquet", unseen="null")
    rated = pd.read_parquet(folder / "rated.parquet")
    return published, rated.drop(columns=COLUMNS), rated[COLUMNS].to_numpy()


@pytest.mark.slow
def test_the_total_is_the_sum_of_tariffs_in_format_1(case):
    published, quotes, rates = case
    assert published.manifest["format_version"] == 2 and not (published.folder / "terms.parquet").exists()
    for number, (name, part) in enumerate(published.perils.items()):
        assert part.manifest["format_version"] == 1 and checksum_faults(part.folder) == []
        alone = rate_frame(part.folder, quotes, unseen="null")
        expected = alone.where(quotes["premium_damage"] > 0, 0) if name == "own damage" else alone
        assert rates[:, number] == approx(expected.to_numpy(), nan_ok=True)
    known = np.isfinite(rates[:, 2])
    assert rates[known, 2] == approx(rated_by_sql(published.perils["glass"].folder, quotes[known]))
    assert rates[:, 3] == approx(rates[:, :3].sum(axis=1) + 16, nan_ok=True) and np.isfinite(rates[:, 3]).sum() >= 40
    assert rate_frame(published.folder, quotes, unseen="null").to_numpy() == approx(rates[:, 3], nan_ok=True)


@pytest.mark.slow
def test_rate_sql_in_duckdb_and_postgresql(case):
    published, quotes, rates = case
    query = (published.folder / "rate.sql").read_text(encoding="utf-8")
    with duckdb.connect() as connection:
        connection.register("quotes", quotes)
        assert connection.execute(query).df().sort_values("row")[COLUMNS].to_numpy() == approx(
            rates, 1e-12, nan_ok=True
        )
    script = "CREATE TEMP TABLE quotes (zone text, age float8, cover int, premium_damage numeric, row int);\n"
    rows = quotes.to_csv(index=False, header=False, lineterminator="\n")
    with postgres() as run:
        rated = pd.read_csv(io.StringIO(run(f"{script}COPY quotes FROM STDIN (FORMAT csv);\n{rows}\\.\n{query}")))
    assert rated.sort_values("row")[COLUMNS].to_numpy() == approx(rates, 1e-12, nan_ok=True)


@pytest.mark.long
def test_the_workbooks_calculator(case, tmp_path):
    published, quotes, rates = case
    chosen = quotes.query("cover == 3 and age in (23, 47.5) and premium_damage >= 0 and zone != 'West'")
    for number, zone, age, premium in chosen[["row", "zone", "age", "premium_damage"]].to_numpy():
        book = openpyxl.load_workbook(published.folder.parents[1] / "tariff.xlsx")
        for cell, value in {"B5": zone, "B6": age, "B7": "3", "B11": "yes" if premium else "no"}.items():
            book["Calculator"][cell] = value
        book.save(tmp_path / f"{number}.xlsx")
    books = recalculated([tmp_path / f"{number}.xlsx" for number in chosen["row"]])
    calculated = [book["Calculator"]["C14"].value for book in books]
    assert calculated == [
        approx(rate, rel=1e-12) if rate == rate else "unknown level" for rate in rates[chosen["row"], 3]
    ]


def test_a_changed_or_exchanged_peril_is_noticed(case, tmp_path):
    version = shutil.copytree(case[0].folder, tmp_path / "v0001")
    shutil.copytree(version / "perils/glass", version / "perils/liability", dirs_exist_ok=True)
    assert "perils/liability/terms.parquet has been changed" in checksum_faults(version)
    with pytest.raises(InputError, match="perils/liability/manifest.json has been changed"):
        load_tariff(version)


@pytest.mark.long
@pytest.mark.parametrize(
    "last_year",
    [
        {"perils": None},
        {"perils": None, "factors": FACTORS | {"age": {"bands": [45]}}},
        {},
        {"perils": PERILS | {"own damage": PERILS["own damage"] | {"covered": "premium_damage > 90"}}},
    ],
)
def test_the_impact_is_that_of_rating_each_policy_by_both_tariffs(tmp_path, last_year, capsys):
    old = run_steps(with_perils(tmp_path, **last_year), 2023)
    new = run_steps(with_perils(tmp_path))
    book = portfolio()[0].query("year == 2024")
    before, after = (rate_frame(folder, book) * book["exposure"] for folder in (old, new))
    summary = pd.read_parquet(new / "impact/summary.parquet").set_index("against")
    distribution = pd.read_parquet(new / "impact/distribution.parquet").groupby("against")
    for against, paid in (("previous tariff", before), ("current premium", book["premium"])):
        assert summary["overall_change"][against] == approx(after.sum() / paid.sum() - 1)
        edges = [-np.inf, -0.3, -0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2, 0.3, np.inf]
        histogram = distribution.get_group(against)
        assert list(histogram["policies"]) == list(np.histogram(after / paid - 1, edges)[0])
        assert list(histogram["share"]) == approx(
            np.histogram(after / paid - 1, edges, weights=book["exposure"])[0] / book["exposure"].sum()
        )
    policies = pd.read_parquet(new / "impact/policies.parquet")
    assert list(policies["key"]) == list(book["policy"]) and list(policies["previous_tariff"]) == approx(list(before))
    damage = pd.read_parquet(new / "perils/own damage/impact/summary.parquet")
    assert damage["policies"][0] == (book["premium_damage"] > 0).sum()

    changes = compare_tariffs(old, new)
    if "factors" in last_year or last_year.get("perils"):
        assert changes.impact is None and "not coded alike" in changes.notes[0]
    else:
        assert changes.impact.overall_change == approx(after.sum() / before.sum() - 1)
    assert list(changes.perils) == ([] if last_year.get("perils", True) is None else [*PERILS])
    print_changes(changes)
    assert "motor 2023 v0001 -> motor 2024 v0001" in capsys.readouterr().out


@pytest.mark.long
def test_each_peril_is_capped_against_its_own_previous_relativities(tmp_path):
    keys = {"selection": {"max_change": 0.01}, "factors": FACTORS | {"age": {"bands": [30, 55], "base": "55+"}}}
    old, new = (run_steps(with_perils(tmp_path, **keys), year) for year in (2022, 2024))
    assert compare_tariffs(old, new).relativities["change"].abs().max() == approx(0.01)


@pytest.mark.long
def test_a_cap_on_changes_that_cannot_hold_says_so(tmp_path):
    keys = {"selection": {"max_change": 0.01}}
    run_steps(with_perils(tmp_path, perils=None), 2022)
    summed = load_tariff(run_steps(with_perils(tmp_path, **keys), 2023))
    single = load_tariff(run_steps(with_perils(tmp_path, perils=None, **keys)))
    assert all("`max_change` caps nothing" in published.manifest["caveats"][0] for published in (summed, single))
    assert single.manifest["format_version"] == 1 and single.manifest["previous"] == "motor 2023 v0001"


def test_the_workbook_imports_with_its_covers_and_edits(case, tmp_path):
    published, quotes, rates = case

    def rates_after(sheet, cell, value):
        book = openpyxl.load_workbook(published.folder.parents[1] / "tariff.xlsx")
        book[sheet][cell] = value(book[sheet][cell].value)
        book.save(tmp_path / "edited.xlsx")
        imported = import_manual(tmp_path / "edited.xlsx", tmp_path / "imported")
        return rate_frame(imported.folder, quotes, unseen="null").to_numpy()

    assert rates_after("Tariff", "B7", lambda fee: fee + 4) == approx(rates[:, 3] + 4, nan_ok=True)
    assert rates_after("Tariff", "B4", lambda base: 2 * base) == approx(rates[:, 3] + rates[:, 0], nan_ok=True)
    with pytest.raises(InputError, match="sheet 'glass', cell A4: This should hold"):
        rates_after("glass", "A4", lambda level: "West")
    with pytest.raises(InputError, match="cell B20: 150 was added"):
        rates_after("Tariff", "B20", lambda empty: 150)
