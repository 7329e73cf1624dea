"""A review that starts from the insurer's manual, and proves it on the premiums."""

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from tariff_pipeline import InputError, compare_tariffs, import_manual, load_review, load_tariff
from tariff_pipeline.draft.extracts import Extracts
from tariff_pipeline.draft.writing import as_yaml
from tariff_pipeline.orchestration.sensors import _signature
from tariff_pipeline.steps.graph import ReviewGraph
from tests.pipeline.helpers import COLUMNS, motor, policies, records_of, run_steps, write_review
from tests.pipeline.perils import portfolio, with_perils

MANUAL = """factor,level,relativity
base,,400
Zone,North,1
Zone,South,0.9
Zone,East,1.4
Driver age,19-24,1.6
Driver age,25-69,1
Driver age,70+,1.2
policy fee,,20
minimum premium,,390
"""
FACTORS = {"zone": {}, "driver_age": {"column": "age", "bands": "auto"}}
LOADED = {"loadings": {"expenses": 0.2}}


def annual(book):
    zone = book["zone"].map({"North": 1, "South": 0.9, "East": 1.4})
    return np.maximum(400 * zone * np.select([book["age"] < 25, book["age"] < 70], [1.6, 1], 1.2) + 20, 390)


def charged_by_manual(folder, book=None):
    (folder / "manual.csv").write_text(MANUAL, encoding="utf-8")
    book = policies(rows=3000) if book is None else book
    return book.assign(premium=(annual(book) * book["exposure"]).round(2))


def proof(review, year=2024):
    folder = run_steps(review, year, until="manual")
    counts = pd.read_parquet(folder / "manual/summary.parquet").set_index("outcome")["policies"]
    return counts[counts > 0].to_dict(), records_of(review, year)["manual"].findings[0]


@pytest.mark.slow
def test_a_review_is_measured_from_the_manual_and_says_where_it_misses(tmp_path):
    book = charged_by_manual(tmp_path)
    book["age"] += np.random.default_rng(0).random(len(book))  # So that automatic bands have no reason to meet at 70.
    book.loc[book["zone"] == "East", "premium"] *= 1.1
    keys = {"factors": FACTORS, "selection": LOADED, "adjustments": {"on_level": "rerate"}}
    review = motor(tmp_path, book, manual="manual.csv", **keys)
    folder, records = run_steps(review, until="report"), records_of(review)

    latest = book[book["year"] == 2024]
    is_rated, is_east = latest["age"] >= 19, latest["zone"] == "East"
    counts = pd.read_parquet(folder / "manual/summary.parquet").set_index("outcome")["policies"]
    assert counts[["reproduced", "unrated"]].tolist() == [sum(is_rated & ~is_east), sum(~is_rated)]
    message = records["manual"].findings[0].message
    assert "most often at zone = East (+10.0%)" in message and "no rate for the driver_age" in message
    assert message in pd.read_parquet(folder / "worries.parquet")["text"].tolist()
    misses = pd.read_parquet(folder / "manual/misses.parquet")
    assert book["premium"][misses["line"] - 2].to_numpy() == approx(misses["premium"].to_numpy())
    assert "Levels where the premiums differ" in (folder / "report.html").read_text(encoding="utf-8")
    against_today = records["impact"].data["answers"]["Against today"]
    assert "loadings" not in against_today and against_today.count("the overall change") == 2

    # A new selection takes the manual's rates from `in_force`, and does not read the policies' file again.
    (tmp_path / "policies.csv").rename(tmp_path / "away.csv")
    run_steps(review, until="impact", only=True)
    (tmp_path / "away.csv").rename(tmp_path / "policies.csv")

    published = load_tariff(folder)
    assert {19, 25, 70} <= set(published.spec("driver_age").bounds)
    prices = pd.read_parquet(folder / "impact/policies.parquet").dropna(subset="previous_tariff")
    assert prices["previous_tariff"].to_numpy() == approx((annual(latest) * latest["exposure"])[is_rated].to_numpy())
    overall = prices["proposed"].sum() / prices["previous_tariff"].sum() - 1
    imported = import_manual(tmp_path / "manual.csv", tmp_path / "imported").folder
    assert compare_tariffs(imported, folder).impact.overall_change == approx(overall)
    assert compare_tariffs(folder, imported).impact.overall_change == approx(1 / (1 + overall) - 1)

    signature = _signature(load_review(review))
    (tmp_path / "manual.csv").write_text(MANUAL.replace("1.4", "1.54"), encoding="utf-8")
    assert list(records_of(review)) == ["source", "policies"] and _signature(load_review(review)) != signature
    assert ReviewGraph(load_review(review), tmp_path / "output", 2025).previous() == published.folder


@pytest.mark.slow
@pytest.mark.parametrize("premium", ["premium", None])
def test_the_decision_compares_with_the_manual_once_and_names_the_limits(tmp_path, premium):
    book = charged_by_manual(tmp_path, policies(rows=3000).query("age >= 19"))
    section = {"path": "policies.csv", **COLUMNS, "premium": premium}
    keys = {"factors": FACTORS, "selection": LOADED | {"rate_change": 0, "policy_change": [-0.05, 0.05]}}
    review = motor(tmp_path, book, policies=section, manual="manual.csv", **keys)
    run_steps(review, until="impact")
    decision = records_of(review)["impact"].data
    level, against_today = decision["answers"]["Rate level"], decision["answers"]["Against today"]
    assert against_today.startswith("For the policies in the data, the overall change from the manual (manual.csv) is")
    assert against_today.count("overall change") == 1 and ("current premiums agree" in against_today) == bool(premium)
    assert "The indicated rate change is" in level and ("There is no loss ratio" in level) != bool(premium)
    assert any(worry["text"].startswith("Because of the limits") for worry in decision["worries"])


@pytest.mark.slow
def test_premiums_are_proven_across_dated_changes_of_rate(tmp_path):
    book = policies(rows=1500).drop(columns=["year", "exposure"]).query("age >= 19")
    book["start"] = pd.Timestamp("2023-02-01") + pd.to_timedelta(np.arange(len(book)) % 690, "D")
    book["end"] = book["start"] + pd.DateOffset(years=1, days=-1)
    book = charged_by_manual(tmp_path, book.assign(exposure=1)).drop(columns="exposure")
    is_earlier = book["start"] < "2024-03-01"
    book["premium"] = (book["premium"] / np.where(is_earlier, 1.08, 1)).round()
    book.to_csv(tmp_path / "policies.csv", index=False)
    columns = COLUMNS | {"exposure": None, "start": "start", "end": "end", "premium": "premium"}
    keys = {"policies": {"path": "policies.csv", **columns}, "factors": FACTORS, "manual": "manual.csv"}

    counts, finding = proof(write_review(tmp_path, adjustments={"on_level": {"changes": {"2024-03-01": 0.08}}}, **keys))
    assert counts == {"reproduced": len(book)} and finding.passed
    counts, finding = proof(write_review(tmp_path, adjustments={"on_level": "rerate"}, **keys))
    assert counts == {"reproduced": sum(~is_earlier), "other level": sum(is_earlier)}
    assert finding.passed and "a rate level that differs by -7.4%" in finding.message


@pytest.mark.slow
def test_a_manual_that_is_out_of_date_does_not_prove_itself_by_rerating(tmp_path):
    book = charged_by_manual(tmp_path, policies(rows=900).query("age >= 19")).eval("premium = premium * 1.05")
    counts, finding = proof(
        motor(tmp_path, book, factors=FACTORS, manual="manual.csv", adjustments={"on_level": "rerate"})
    )
    assert list(counts) == ["other level"] and not finding.passed and "+5.0%" in finding.message
    import_manual(tmp_path / "manual.csv", tmp_path / "imported")
    book = book.rename(columns={"age": "driver_age"})
    assert proof(motor(tmp_path, book, factors={"zone": {}}, publish={"previous": "imported"}))[0] == counts


@pytest.mark.slow
def test_factors_are_matched_by_name_group_band_or_header(tmp_path):
    book = policies(rows=900).rename(columns={"cover": "Cover Type"})
    book["age band"] = np.where(book["age"] < 30, "18-29", "30+")
    factors = {
        "area": {"column": "zone", "groups": {"Inland": ["North", "South"]}},
        "ages": {"column": "age band"},
        "decade": {"bands": "auto"},
    }
    rows = "base,,100|AREA,inland,1|AREA,East,2|age_band,18-29,3|age_band,30+,1|Decade,<4,1|Decade,4+,5"
    rows += '|cover_type,"1, 2",1|cover_type,3,7||Odd|Parity,Factor|true,1|false,11'
    (tmp_path / "manual.csv").write_text(f"factor,level,relativity|{rows}".replace("|", "\n"), encoding="utf-8")
    dearer = [
        book["zone"] == "East",
        book["age"] < 30,
        book["age"] >= 40,
        book["Cover Type"] == 3,
        book["age"] % 2 == 0,
    ]
    book["premium"] = (
        100 * book["exposure"] * np.prod([1 + d * (m - 1) for d, m in zip(dearer, (2, 3, 5, 7, 11), strict=True)], 0)
    )
    section = {"path": "policies.csv", **COLUMNS, "year": "year", "premium": "premium"}
    keys = {"factors": factors, "manual": "manual.csv"}
    derive = {"decade": "floor(age / 10)", "odd": "age % 2 = 1"}
    counts, _ = proof(motor(tmp_path, book, policies=section | {"derive": derive}, **keys))
    assert counts == {"reproduced": sum(book["year"] == 2024)}
    with pytest.raises(InputError, match=r"key `manual`.*line 14, cell A14: The manual's factor 'Parity' is no factor"):
        proof(motor(tmp_path, book, policies=section | {"derive": {"decade": derive["decade"]}}, **keys))


@pytest.mark.slow
def test_levels_that_the_policies_spell_in_another_way(tmp_path):
    book = policies(rows=300).assign(garage=["Y", "N"] * 150)
    book["premium"] = book["exposure"] * ([90, 100] * 150)
    review = motor(tmp_path, book, factors=["zone", "garage"], manual="manual.csv")

    def write(rows):
        (tmp_path / "manual.csv").write_text(f"factor,level,relativity|base,,100|{rows}".replace("|", "\n"))

    write("garage,Yes,0.9|garage,No,1")
    assert list(proof(review)[0]) == ["reproduced"]
    write("zone,N,2|zone,S,3|zone,all others,1")
    with pytest.raises(InputError, match="cell B3: No policy has any of the manual's levels of 'zone'"):
        proof(review)
    write("cover,A,1|cover,B,2")  # It is no factor of the review, so its levels are not known in time.
    assert pd.read_parquet(run_steps(review, until="in_force") / "in_force/levels.parquet")["share"].tolist() == [1]


@pytest.mark.long
def test_a_manual_with_perils_takes_the_covers_of_the_review(tmp_path):
    book, claims = portfolio(rows=1500)
    rows = "factor,level,Liability,Own_damage,Glass|base,,300,200,20|age,<30,1.5,1.2,1|age,30+,1,1,1||Policy fee,15"
    (tmp_path / "manual.csv").write_text(rows.replace("|", "\n"), encoding="utf-8")
    is_young, has_damage = book["age"] < 30, book["premium_damage"] > 0
    book["premium"] = book["exposure"] * (300 + 150 * is_young + (200 + 40 * is_young) * has_damage + 35)
    counts, _ = proof(with_perils(tmp_path, (book, claims), manual="manual.csv"))
    assert counts == {"reproduced": sum(book["year"] == 2024)}


@pytest.mark.slow
def test_an_imported_manual_is_not_charged_to_policies_without_the_cover(tmp_path):
    rows = "factor,level,Liability,Own_damage|base,,300,200|age,<30,1.5,1.2|age,30+,1,1"
    (tmp_path / "manual.csv").write_text(rows.replace("|", "\n"), encoding="utf-8")
    import_manual(tmp_path / "manual.csv", tmp_path / "imported")
    with pytest.raises(InputError, match="charges 'Own_damage' to every policy"):
        proof(with_perils(tmp_path, portfolio(rows=200), publish={"previous": "imported"}))


@pytest.mark.slow
def test_the_workbook_of_a_loss_ratio_tariff_is_no_manual_of_premiums(tmp_path):
    book = policies(rows=600)
    folder = run_steps(motor(tmp_path / "old", book, target="loss_ratio"), until="workbook")
    imported = import_manual(folder / "tariff.xlsx", tmp_path / "imported")
    assert not imported.gives_premiums
    assert compare_tariffs(imported.folder, folder).impact.overall_change == approx(0, abs=1e-12)
    with pytest.raises(InputError, match="is a tariff of loss_ratio, not of premiums"):
        proof(motor(tmp_path, book, manual=str(folder / "tariff.xlsx")))


def test_a_factor_may_be_called_excess(tmp_path):
    book = policies(rows=300)
    section = {"path": "policies.csv", **COLUMNS, "year": "year", "cap": 500}
    review = motor(tmp_path, book, policies=section, factors={"excess": {"column": "cover"}})
    cells = pd.read_parquet(run_steps(review, until="cells") / "cells.parquet")
    assert set(cells["excess"]) == {"1", "2", "3"} and cells["claim_amount"].sum() == approx(book["amount"].sum())


def test_a_draft_has_the_factors_and_base_levels_of_the_manual(tmp_path):
    book = charged_by_manual(tmp_path, policies(rows=900)).rename(columns={"age": "driver_age"})
    book.loc[:99, ["zone", "driver_age"]] = "South", 44
    book.to_csv(tmp_path / "policies.csv", index=False)
    text = as_yaml(Extracts(tmp_path / "policies.csv", manual=tmp_path / "manual.csv").draft({}), {})
    keys = yaml.safe_load(text)
    assert keys["factors"]["zone"] == {"base": "North"}
    assert keys["factors"]["driver_age"] == {"bands": "auto", "base": 44}
    assert keys["models"]["frequency"]["prior"] == "previous" and keys["manual"].endswith("manual.csv")

    book.rename(columns={"zone": "territory"}).to_csv(tmp_path / "policies.csv", index=False)
    questions = Extracts(tmp_path / "policies.csv", manual=tmp_path / "manual.csv").draft({}).questions
    assert any("the manual's factor 'Zone'" in question for question in questions)
