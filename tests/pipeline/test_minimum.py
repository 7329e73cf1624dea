"""A minimum rate holds in every way of rating, and a reader that knows of none fails."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tariff_models import ModelError
from tariff_pipeline import InputError, compare_tariffs, load_review, load_tariff, rate_file, rate_frame
from tariff_pipeline.published.layout import checksum_faults
from tests.pipeline.helpers import COLUMNS, rated_by_sql, rates_by_sql, recalculated, run_steps, write_review
from tests.postgres import postgres

PERILS = {
    name: {"claim_count": f"{name}_claims", "claim_amount": name, "covered": f"has_{name} = 1"}
    for name in ("fire", "theft")
}
EXPENSE = {"loadings": {"fixed_expense": 10}}


@pytest.fixture(scope="module")
def server():
    with postgres() as run:
        yield run


def single(folder, **selection):
    """The claims cost 50, 100 and 400."""
    folder.mkdir(exist_ok=True)
    (folder / "policies.csv").write_text("zone,exposure,claims,amount\nA,1,1,50\nB,2,1,200\nC,1,1,400\n")
    section = {"path": "policies.csv", **COLUMNS}
    return write_review(folder, policies=section, factors={"zone": {}}, selection=EXPENSE | selection)


def by_policy():
    """Fire costs 40 in zone A and 200 in B; theft 30 and 60."""
    rows = [("A", 1, 1, 1), ("A", 1, 0, 0.5), ("A", 0, 1, 1), ("B", 1, 1, 0.5), ("B", 1, 0, 1), ("B", 0, 1, 1)]
    book = pd.DataFrame(rows, columns=["zone", "has_fire", "has_theft", "exposure"]).assign(policy=list("abcdef"))
    for name, costs in {"fire": {"A": 40, "B": 200}, "theft": {"A": 30, "B": 60}}.items():
        book[f"{name}_claims"] = book[f"has_{name}"]
        book[name] = book["zone"].map(costs) * book["exposure"] * book[f"has_{name}"]
    return book


def by_cover(book):
    fire = book[book["has_fire"] == 1].assign(has_theft=0, theft=0, theft_claims=0)
    return pd.concat([fire, book[book["has_theft"] == 1].assign(has_fire=0, fire=0, fire_claims=0)])


def with_perils(folder, rows, minimum, **keys):
    folder.mkdir(exist_ok=True)
    rows.assign(premium=100).to_csv(folder / "policies.csv", index=False)
    section = {"path": "policies.csv", "exposure": "exposure", "key": "policy", "premium": "premium"}
    selection = EXPENSE | {"minimum_rate": minimum}
    return write_review(folder, policies=section, factors={"zone": {}}, perils=PERILS, selection=selection, **keys)


def test_a_minimum_is_for_a_whole_policys_premium(tmp_path):
    keys = {"policies": {"path": "p.csv", **COLUMNS}, "factors": {"zone": {}}}
    with pytest.raises(InputError, match="Only a pure premium can have a minimum"):
        load_review(write_review(tmp_path, **keys, target="frequency", selection={"minimum_rate": 1}))
    keys["perils"] = {"fire": PERILS["fire"] | {"selection": {"minimum_rate": 1}}}
    with pytest.raises(InputError, match="for the whole policy"):
        load_review(write_review(tmp_path, **keys))


@pytest.mark.slow
def test_every_way_of_rating_one_tariff(tmp_path, server):
    folder = run_steps(single(tmp_path, minimum_rate=80), until="workbook")
    published, quotes = load_tariff(folder), pd.DataFrame({"zone": ["A", "B", "C", "D"]})
    version, formula = published.folder, published.before_minimum.predict(quotes[:3]).to_numpy()
    assert (formula - 10) / (formula[0] - 10) == approx([1, 2, 8])
    expected = [80, *formula[1:], np.nan]
    assert list(rate_frame(folder, quotes, unseen="null")) == approx(expected, nan_ok=True)
    assert rates_by_sql(folder, quotes, server) == approx(np.array([expected] * 2), nan_ok=True)
    assert list(published.rates_of_levels(quotes)) == approx(expected, nan_ok=True)
    assert list(published.tariff.predict(quotes[:3])) == approx(expected[:3])
    assert list(pd.read_parquet(version / "rates.parquet")["rate"]) == approx(expected[:3])
    assert rate_frame(folder, quotes, unseen="average")[3] == approx(formula @ [1, 2, 1] / 4)
    assert rated_by_sql(version / "before_minimum", quotes[:3]) == approx(formula)
    assert pd.read_parquet(version / "minimum_rate.parquet")["value"].item() == 80
    with pytest.raises(ModelError, match="cannot hold the minimum"):
        published.tariff.terms()

    assert published.manifest["format_version"] == 3 and checksum_faults(version) == []
    assert not ({"terms.parquet", "tables"} & {*published.manifest, *(path.name for path in version.iterdir())})
    examples = pd.read_parquet(folder / "impact/examples.parquet").query("customer == 'low price'")
    assert list(examples["rate"][-2:]) == approx([80 - formula[0], 80])

    for zone in quotes["zone"]:
        book = openpyxl.load_workbook(folder / "tariff.xlsx")
        book["Calculator"]["B5"] = zone
        book.save(tmp_path / f"{zone}.xlsx")
    shown = [book["Calculator"]["B11"].value for book in recalculated(sorted(tmp_path.glob("?.xlsx")))]
    assert shown == [*map(approx, expected[:3]), "unknown level"]

    higher = load_tariff(run_steps(single(tmp_path, minimum_rate=90)))
    changes = compare_tariffs(version, higher.folder)
    assert higher.manifest["version"] == "v0002" and any("80 -> 90" in note for note in changes.notes)
    assert changes.impact.segments.set_index("level")["change"]["A"] == approx(90 / 80 - 1)


@pytest.mark.slow
def test_the_covers_of_a_policy_reach_the_minimum_together(tmp_path, server):
    book = by_policy()
    old = run_steps(with_perils(tmp_path / "old", by_cover(book), minimum=75), until="workbook")
    published = load_tariff(old)
    assert not (published.folder / "perils").exists() and not (published.folder / "tables").exists()

    def price(published, policies):
        perils = [part.rates_of_levels(policies) * policies[f"has_{name}"] for name, part in published.perils.items()]
        return np.maximum(sum(perils) + 10, published.minimum_rate)

    assert 0 < (price(published, book) == 75).sum() < len(book)
    # Beside the book: a policy with no cover, two whose theft has an unknown zone, and a row without a key.
    odd = [("g", "A", 0, 0), ("h", "A", 1, 0), ("h", "?", 0, 1), ("i", "B", 1, 0), ("i", "?", 0, 1), (None, "A", 0, 1)]
    odd = pd.DataFrame(odd, columns=["policy", "zone", "has_fire", "has_theft"])
    quotes = pd.concat([by_cover(book)[odd.columns], odd], ignore_index=True)
    quotes.to_csv(tmp_path / "quotes.csv", index=False)
    rate_file(old, tmp_path / "quotes.csv", tmp_path / "rated.csv", unseen="null", notes=True)
    rated = pd.read_csv(tmp_path / "rated.csv")
    assert list(rated[:-6].groupby("policy")["rate"].sum()) == approx(list(price(published, book)))
    assert list(rated["rate"][-6:]) == approx([75, np.nan, np.nan, price(published, book)[4], np.nan, 75], nan_ok=True)
    assert rated["rate_note"].iloc[-5] == "another row of the policy has no rate"
    expense = (rated["rate"] - rated["rate_fire"] - rated["rate_theft"] - rated["rate_to_minimum"]).dropna()
    assert set(expense.round(9)) == {0, 10}
    assert rates_by_sql(old, quotes, server) == approx(np.array([rated["rate"]] * 2), nan_ok=True)
    assert list(rate_frame(old, book)) == approx(list(price(published, book)))
    with pytest.warns(UserWarning, match="minimum rate of 75"):
        assert rate_frame(old, by_cover(book).drop(columns="policy")).min() == 75

    workbook = openpyxl.load_workbook(old / "tariff.xlsx")
    workbook["Calculator"]["B5"], workbook["Calculator"]["B8"] = "A", "no"
    workbook.save(tmp_path / "theft.xlsx")
    assert recalculated([tmp_path / "theft.xlsx"])[0]["Calculator"]["C12"].value == 75

    keys = {"publish": {"previous": str(old)}, "adjustments": {"on_level": "rerate"}}
    new = run_steps(with_perils(tmp_path / "new", by_cover(book), minimum=100, **keys))
    before, after = (price(load_tariff(folder), book) * book["exposure"] for folder in (old, new))
    policies = pd.read_parquet(new / "impact/policies.parquet").sort_values("key")
    assert policies[["previous_tariff", "proposed"]].to_numpy() == approx(np.array([before, after]).T)
    assert compare_tariffs(old, new).impact.overall_change == approx(after.sum() / before.sum() - 1)
    assert pd.read_parquet(new / "on_level/factors.parquet")["premium_on_level"].item() == approx(before.sum())


@pytest.mark.slow
def test_a_policy_that_drops_a_cover_pays_the_minimum_from_then_on(tmp_path):
    """The claims cost 800 in all, and the expense 40. Fire alone is below the minimum, and with theft above it."""
    rows = [
        "policy,zone,start,end,fire_premium,theft_premium,fire_claims,fire,theft_claims,theft",
        *(f"{policy},A,2024-01-01,2024-12-31,1,2,1,50,1,150" for policy in "abcd"),
        "d,A,2024-07-02,2024-12-31,0,-1,0,0,0,0",
    ]
    (tmp_path / "policies.csv").write_text("\n".join(rows))
    section = {"path": "policies.csv", "key": "policy", "start": "start", "end": "end", "end_inclusive": True}
    section |= {"transactions": True, "premium": "premium", "derive": {"premium": "fire_premium + theft_premium"}}
    perils = {name: PERILS[name] | {"premium": f"{name}_premium", "covered": f"{name}_premium <> 0"} for name in PERILS}
    selection = EXPENSE | {"minimum_rate": 140}
    folder = run_steps(
        write_review(tmp_path, policies=section, factors={"zone": {}}, perils=perils, selection=selection)
    )
    both = (840 - 140 / 2) / 3.5
    assert list(pd.read_parquet(folder / "impact/policies.parquet")["proposed"]) == approx(
        [both] * 3 + [(both + 140) / 2]
    )
