"""Perils on books whose rows are not simply one policy's year, against sums made by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import compare_tariffs, rate_frame, run_review
from tariff_pipeline.draft.drafting import draft_review
from tests.pipeline.helpers import finding, rates_by_sql, run_steps, summed
from tests.pipeline.perils import LOADINGS, portfolio, sections, with_perils
from tests.postgres import postgres

TWO = {
    "tpl": {"where": "kind = 'TPL'", "premium": "premium_tpl"},
    "damage": {"where": "kind = 'Damage'", "premium": "premium_damage", "covered": "premium_damage <> 0"},
}
BY_COVER = TWO | {"tpl": TWO["tpl"] | {"covered": "premium_tpl <> 0"}}
UNTIMED = {"path": "claims.csv", "key": "policy", "amount": "amount"}


def table(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


def two_perils():
    book, claims = portfolio()
    return book.assign(premium=book["premium_tpl"] + book["premium_damage"]), claims.query("kind != 'Glass'")


def with_refunds(book):
    """Every second policy with own damage drops it at half term."""
    book = book.assign(start="2024-01-01", end="2024-12-31")
    refunds = book[book["premium_damage"] > 0][::2].assign(start="2024-07-02", premium_tpl=0.0)
    refunds["premium"] = refunds["premium_damage"] = -refunds["premium_damage"] / 2
    return book, refunds


def by_cover(book):
    tpl = book.assign(premium=book["premium_tpl"], premium_damage=0, guarantee="TPL")
    damage = book.assign(premium=book["premium_damage"], premium_tpl=0, guarantee="Damage")
    return pd.concat([tpl, damage[damage["premium"] > 0]])


def dated(folder, book, claims, perils, previous=None, **keys):
    section = {"path": "policies.csv", "start": "start", "end": "end", "end_inclusive": True, "premium": "premium"}
    given = {"policies": section | keys, "claims": UNTIMED, "publish": {"previous": previous and str(previous)}}
    return run_steps(with_perils(folder, (book, claims), perils=perils, **given))


@pytest.mark.long
def test_the_perils_premiums_are_on_level_in_their_total(tmp_path):
    (book, claims), factors = two_perils(), {2022: 1.3, 2023: 1.2, 2024: 1.1}
    section = sections(tmp_path)["policies"] | {"premium": None}
    review = with_perils(tmp_path, (book, claims), perils=TWO, policies=section, adjustments={"on_level": factors})
    needed = (claims["amount"].sum() + 12 * book["exposure"].sum()) / 0.75
    expected = needed / (book["premium"] @ book["year"].map(factors)) - 1
    assert table(run_steps(review), "rate_level/summary")["indicated_change"][0] == approx(expected)


@pytest.mark.slow
def test_a_key_is_repeated_only_within_a_cover(tmp_path):
    book, claims = two_perils()
    rows = by_cover(book)
    assert finding(summed(with_perils(tmp_path, (rows, claims), perils=BY_COVER)), "repeated_keys").passed
    twice = summed(with_perils(tmp_path, (pd.concat([rows, rows[-3:]]), claims), perils=BY_COVER))
    assert finding(twice, "repeated_keys").message.startswith("3 policy rows")


@pytest.mark.slow
def test_a_perils_impact_is_on_its_earned_premium(tmp_path):
    book, claims = two_perils()
    book = book.assign(start="2024-10-01", end="2025-09-30")
    folder = dated(tmp_path, book, claims, TWO, valuation_date="2024-12-31")
    proposed = rate_frame(folder / "tariff/v0001/perils/tpl", book).sum() * 92 / 366
    expected = proposed / (book["premium_tpl"].sum() * 92 / 365) - 1
    assert table(folder, "perils/tpl/impact/summary")["overall_change"][0] == approx(expected)


@pytest.mark.long
@pytest.mark.parametrize("perils", [TWO, BY_COVER])
def test_a_policy_that_drops_one_cover_keeps_its_years(tmp_path, perils):
    book, claims = two_perils()
    book, refunds = with_refunds(book)
    folder = dated(tmp_path, pd.concat([book, refunds]), claims, perils, transactions=True)
    covered = (book["premium_damage"] > 0).sum() - len(refunds) / 2
    assert list(table(folder, "selection/perils")["exposure"]) == approx([len(book), covered])
    premium, needed = book["premium"].sum() + refunds["premium"].sum(), (claims["amount"].sum() + 12 * len(book)) / 0.75
    assert table(folder, "selection/summary")["average_rate"][0] == approx(needed / len(book))
    assert table(folder, "rate_level/summary")["indicated_change"][0] == approx(needed / premium - 1)
    impact = table(folder, "impact/summary").iloc[0]
    assert list(impact[["overall_change", "uncompared_share", "policies"]]) == approx(
        [needed / premium - 1, 0, len(book)]
    )


@pytest.mark.long
def test_a_row_for_each_cover_gives_the_figures_of_a_row_for_each_policy(tmp_path):
    book, claims = two_perils()
    folders = []
    for name, rows in {"wide": book, "long": by_cover(book)}.items():
        review = with_perils(tmp_path / name, (rows, claims), perils=BY_COVER)
        folders.append([run_steps(review, year) for year in (2023, 2024)][-1])
    figures = {
        "rate_level/summary": ["fixed_expense_ratio", "indicated_change"],
        "selection/summary": ["average_rate"],
        "impact/summary": ["overall_change", "uncompared_share", "policies", "lowest_change"],
        "impact/policies": ["weight", "current_premium", "previous_tariff", "proposed"],
        "impact/segments": ["weight", "old_rate", "new_rate"],
    }
    for name, columns in figures.items():
        wide, long = (table(folder, name)[columns].to_numpy(float) for folder in folders)
        np.testing.assert_allclose(long, wide, atol=1e-9, err_msg=name)
    wide, long = (compare_tariffs(folder.with_name("2023"), folder).impact.overall_change for folder in folders)
    assert long == approx(wide) and not (folders[1] / "impact/examples.parquet").exists()

    # The rows of a policy add up to its price. One policy is renewed with damage alone, and two have no key.
    wide, long = folders
    policies = book[:40]
    last = policies[policies["premium_damage"] > 0][:1].assign(premium_tpl=0, year=2025)
    policies = pd.concat([policies, last, last.assign(policy=None), last.assign(policy=None)], ignore_index=True)
    quotes = by_cover(policies).query("premium_tpl + premium_damage > 0").sample(frac=1, random_state=0)
    rates = rate_frame(long, quotes)
    assert rates.groupby(level=0).sum().to_numpy() == approx(rate_frame(wide, policies).to_numpy())
    with postgres() as server:
        assert rates_by_sql(long, quotes, server) == approx(np.array([rates] * 2))
    with pytest.warns(UserWarning, match="fixed expense of 16, .* the column 'policy'"):
        each_pays = rate_frame(long, quotes.drop(columns="policy"))
    assert each_pays.sum() - rates.sum() == approx(16 * (len(quotes) - len(policies)))
    assert rates_by_sql(long, quotes.drop(columns="policy"))[0] == approx(each_pays.to_numpy())

    rerated = {"perils": BY_COVER, "adjustments": {"on_level": "rerate"}}
    run_steps(with_perils(tmp_path / "long", (by_cover(book), claims), **rerated), until="on_level")
    expected = (rate_frame(wide.with_name("2023"), book) * book["exposure"]).groupby(book["year"]).sum()
    assert list(table(long, "on_level/factors")["premium_on_level"]) == approx(list(expected))


@pytest.mark.long
def test_a_single_tariff_on_a_row_for_each_cover_is_read_both_ways(tmp_path):
    book, claims = two_perils()
    old = run_steps(with_perils(tmp_path / "old", (book, claims), perils={}))
    keys = {"perils": BY_COVER, "publish": {"previous": str(old)}}
    dearer = claims.assign(amount=1.2 * claims["amount"])
    wide, long = (
        run_steps(with_perils(tmp_path / name, (rows, dearer), **keys))
        for name, rows in {"wide": book, "long": by_cover(book)}.items()
    )
    by_policy = compare_tariffs(old, wide)
    assert not any("whole policy" in note for note in by_policy.notes)
    expected = f"the overall change from it is {by_policy.impact.overall_change:+.1%}"
    assert any(expected in note for note in compare_tariffs(old, long).notes)
    assert any(expected in note for note in run_review(long.parents[2] / "review.yaml").records["impact"].notes)


@pytest.mark.long
def test_a_refund_of_one_cover_leaves_the_previous_rate_of_another(tmp_path):
    book, claims = two_perils()
    ledger = pd.concat(with_refunds(book))
    old = dated(tmp_path / "old", ledger, claims, TWO, transactions=True) / "tariff/v0001"
    dearer = claims.assign(amount=1.2 * claims["amount"])
    new = dated(tmp_path / "new", ledger, dearer, BY_COVER, old, transactions=True)
    expected = 0.2 * claims["amount"].sum() / (claims["amount"].sum() + 12 * len(book))
    assert [
        table(new, "impact/summary")["overall_change"][1],
        compare_tariffs(old, new).impact.overall_change,
    ] == approx([expected] * 2)


@pytest.mark.long
@pytest.mark.parametrize("form", ["premium columns", "cover column", "ledger"])
def test_the_draft_finds_each_perils_years(tmp_path, form):
    book, claims = two_perils()
    has, premiums = book["premium_damage"] > 0, ["premium_tpl", "premium_damage"]
    expected = [book["exposure"].sum(), book["exposure"][has].sum()]
    if form == "ledger":
        book, refunds = with_refunds(book)
        rows, expected = pd.concat([book, refunds]), [len(book), has.sum() - len(refunds) / 2]
        columns, claims = ["start", "end", *premiums], claims.drop(columns="year")
    else:
        rows, columns = (
            by_cover(book),
            ["year", "exposure", *(["guarantee", "premium"] if "cover" in form else premiums)],
        )
    sections(tmp_path, (rows[["policy", "zone", "age", *columns]], claims))
    review = tmp_path / "review.yaml"
    review.write_text(draft_review(tmp_path / "policies.csv", tmp_path / "claims.csv"), encoding="utf-8")
    folder = run_steps(review, until="cells")
    assert [table(folder, f"perils/{name}/cells")["exposure"].sum() for name in TWO] == approx(expected)


@pytest.mark.slow
def test_claims_astray_are_whole_claims_of_the_review(tmp_path):
    book, claims = portfolio()
    claims = claims.assign(number=claims.index, kind=claims["kind"].mask(claims.index % 400 == 0, "Both"))
    fleet = claims["policy"].isin(book.query("cover == 3")["policy"])
    ledger = pd.concat([claims.assign(amount=times * claims["amount"]) for times in (3, -2)])
    given = sections(tmp_path)
    keys = {"policies": given["policies"] | {"exclude": {"cover": [3]}}, "claims": given["claims"] | {"id": "number"}}
    perils = {"tpl": {"where": "kind IN ('TPL', 'Both')"}, "damage": {"where": "kind IN ('Damage', 'Both')"}}
    folder = run_steps(with_perils(tmp_path, (book, ledger), perils=perils, **keys), until="cells")
    exceptions = table(folder, "peril_exceptions").groupby("reason")["claim_amount"].agg(["size", "sum"])
    expected = claims[~fleet].groupby("kind")["amount"].agg(["size", "sum"]).loc[["Glass", "Both"]]
    assert exceptions.to_numpy() == approx(expected.to_numpy())


@pytest.mark.slow
def test_a_peril_keeps_the_loadings_and_trend_that_it_does_not_name(tmp_path):
    book, claims = two_perils()
    tpl_keys = {"selection": {"loadings": {"profit": 0.1}}, "adjustments": {"trend": {"claim_amount": 0.08}}}
    keys = {"perils": TWO | {"tpl": TWO["tpl"] | tpl_keys}, "adjustments": {"trend": {"years_ahead": 3}}}
    tpl_level = table(run_steps(with_perils(tmp_path, (book, claims), **keys)), "rate_level/perils").iloc[0]
    tpl = claims.query("kind == 'TPL'")
    assert tpl_level["claims"] == approx(tpl["amount"] @ 1.08 ** (2027 - tpl["year"]))
    assert tpl_level["permissible_loss_ratio"] == approx(0.9 - LOADINGS["expenses"])
