"""Each peril is a review of its own, over files that are read once, and their claims reconcile."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import CheckError, InputError, load_review, load_tariff, rate_file, rate_frame, run_review
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.steps.results import Proposal
from tests.pipeline.helpers import FACTORS, run_steps, write_review
from tests.pipeline.perils import LOADINGS, PERILS, portfolio, sections, with_perils

GAMS = {"m": {"method": "gam", "pairs": []}}
AUTO = FACTORS | {"age": {"bands": "auto"}}
ON_ROWS = {
    name: {"claim_count": f"n_{kind}", "claim_amount": f"amount_{kind}"}
    | {k: v for k, v in peril.items() if k != "where"}
    for (name, peril), kind in zip(PERILS.items(), ("TPL", "Damage", "Glass"), strict=True)
}


def alone(folder, peril, tables=None, **keys):
    """The review that an actuary would write for one peril."""
    given = sections(folder, tables) | keys
    given["policies"] = given["policies"] | {"premium": peril.get("premium"), "where": peril.get("covered")}
    claim_keys = {key: value for key, value in peril.items() if key not in ("covered", "premium")}
    source = "claims" if given["claims"] else "policies"
    given[source] = given[source] | claim_keys
    return write_review(folder, **given, selection={"loadings": LOADINGS | {"fixed_expense": 0}})


def records_of(review):
    return ReviewGraph(load_review(review), review.parent / "output", 2024).current()


def step(folder, name, measure="claim_amount"):
    return pd.read_parquet(folder / "reconciliation.parquet").query("step == @name")[measure].sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("perils", "keys"),
    [
        (PERILS, {"adjustments": {"trend": {"claim_amount": 0.04}}}),
        (PERILS, {"models": GAMS, "factors": AUTO}),
        (ON_ROWS, {"models": GAMS, "factors": AUTO, "claims": None, "experience_years": 1}),
    ],
)
def test_each_perils_rates_are_those_of_its_own_review(tmp_path, perils, keys):
    together = load_tariff(run_steps(with_perils(tmp_path, perils=perils, **keys)))
    for name, peril in perils.items():
        expected = load_tariff(run_steps(alone(tmp_path / name, peril, **keys)))
        pd.testing.assert_frame_equal(together.perils[name].tariff.terms(), expected.tariff.terms(), check_exact=True)
        assert together.perils[name].codings == expected.codings


@pytest.mark.long
def test_the_premium_collected_is_the_adjusted_claims_with_their_loadings(tmp_path):
    book, claims = portfolio()
    glass_keys = {
        "selection": {"loadings": {"expenses": 0.4}},
        "adjustments": {"development": {"claim_amount": {2024: 1.5}}},
    }
    perils = PERILS | {
        "glass": PERILS["glass"] | glass_keys,
        "liability": PERILS["liability"] | {"selection": {"rounding": {}}},
    }
    folder = run_steps(with_perils(tmp_path, perils=perils))
    glass = claims["kind"] == "Glass"
    needed = (
        claims["amount"][~glass].sum() / 0.75
        + (claims["amount"] * (1 + 0.5 * (claims["year"] == 2024)))[glass].sum() / 0.55
    )
    assert book["exposure"] @ rate_frame(folder, book) == approx(needed + 12 / 0.75 * book["exposure"].sum(), rel=1e-9)
    average = pd.read_parquet(folder / "selection/summary.parquet")["average_rate"][0]
    assert average == approx(needed / book["exposure"].sum() + 16, rel=1e-9)


@pytest.mark.long
def test_a_change_to_one_peril_refits_no_other(tmp_path):
    run_review(with_perils(tmp_path))
    for change in ({"cap": 300}, {"covered": "cover > 1", "where": "lower(kind) = 'glass'"}):
        outcome = run_review(with_perils(tmp_path, perils=PERILS | {"glass": PERILS["glass"] | change}))
        assert {name.split("/")[1] for name in outcome.ran if name.startswith("perils/")} == {"glass"}
        assert ("policies" in outcome.ran) == ("covered" in change)
    assert outcome.version.name == "v0003"
    fewer = run_review(with_perils(tmp_path, perils={name: PERILS[name] for name in ("liability", "own damage")}))
    assert not any(name.startswith("perils/") for name in fewer.ran) and not (fewer.folder / "perils/glass").exists()
    assert step(fewer.folder, "in no peril") == approx(portfolio()[1].query("kind == 'Glass'")["amount"].sum())
    rerun = run_review(tmp_path / "review.yaml", select=["perils/liability/models/marginal_totals"], force=True)
    assert rerun.ran == ["perils/liability/models/marginal_totals"]


@pytest.mark.slow
def test_claims_that_go_astray_are_reported_with_their_amounts(tmp_path):
    book, claims = portfolio()
    bare, full = (book[(book["premium_damage"] > 0) == has].iloc[0] for has in (False, True))
    extra = [(bare, "Damage", 1111), (full, "Hail", 2222), (full, None, 1), (full, "Both", 333)]
    rows = [(row["policy"], row["year"], kind, amount) for row, kind, amount in extra] + [("P0", 2001, "Hail", 9)]
    claims = pd.concat([claims, pd.DataFrame(rows, columns=claims.columns)])
    wider = {"liability": {"where": "kind IN ('TPL', 'Both')"}, "glass": {"where": "kind IN ('Glass', 'Both')"}}
    review = with_perils(tmp_path, (book, claims), perils=PERILS | wider)
    folder = run_steps(review)
    expected = {"in no peril": 2223, "in several perils": 333, "without the cover": 1111}
    assert {name: step(folder, name) for name in expected} == approx(expected)
    assert (step(folder, "outside the years"), step(folder, "filtered")) == (9, 0)
    assert step(folder, "in cells") == approx(claims["amount"].sum() - 2223 + 333 - 1111 - 9)
    assert step(folder, "in cells", "exposure") == approx(book["exposure"].sum())
    listing = pd.read_parquet(folder / "peril_exceptions.parquet")
    assert listing.groupby("reason")["claim_amount"].sum().to_dict() == approx(expected)
    assert listing.query("peril == 'own damage'")["line"].tolist() == [len(claims) - 3]
    caveats = " ".join(Proposal.of(records_of(review)["selection"]).caveats)
    assert all(f"{amount:,}" in caveats for amount in expected.values())


@pytest.mark.long
def test_charging_much_twice_stops_the_review(tmp_path):
    with pytest.raises(CheckError, match="in several perils"):
        run_review(with_perils(tmp_path, perils=PERILS | {"glass": {"where": "kind <> 'Damage'"}}))
    assert not (tmp_path / "output/motor/2024/tariff").exists()


def test_claims_on_the_rows_reconcile_with_their_total(tmp_path):
    book, claims = portfolio()
    book["total"] = book.filter(like="amount_").sum(axis=1) + 500 * (book.index == 7)
    book.loc[book.index[book["premium_damage"] == 0][0], ["n_Damage", "amount_Damage"]] = 1, 80.0
    book["total"] += book["amount_Damage"].where(book["premium_damage"] == 0, 0)
    book["amount_Glass"] = book["amount_Glass"].astype(object).mask(book.index == 9, "lost")
    section = sections(tmp_path)["policies"] | {"claim_amount": "total"}
    folder = run_steps(
        with_perils(tmp_path, (book, claims), perils=ON_ROWS, policies=section, claims=None), until="cells"
    )
    assert (step(folder, "in no peril"), step(folder, "without the cover")) == approx((500, 80))
    # The unreadable amount costs only its own peril a row.
    lost = [step(folder / "perils" / name, "set aside", "rows") for name in ON_ROWS]
    assert lost == [0, 0, 1] and pd.read_parquet(folder / "rejected.parquet")["line"].tolist() == [11]


def test_a_claim_with_payments_under_two_perils_is_a_claim_of_each(tmp_path):
    book, claims = portfolio()
    first = book[book["premium_damage"] > 0].iloc[0]
    payments = [(first["policy"], first["year"], kind, 3000.0, "X") for kind in ("TPL", "TPL", "Damage")]
    ledger = claims.assign(number=claims.index.astype(str))
    ledger = pd.concat([ledger, pd.DataFrame(payments, columns=ledger.columns)])
    section = sections(tmp_path)["claims"] | {"id": "number"}
    folder = run_steps(with_perils(tmp_path, (book, ledger), claims=section), until="cells")
    assert step(folder, "in cells", "claim_count") == len(claims) + 2
    excess = (claims.query("kind == 'TPL'")["amount"] - 4000).clip(lower=0).sum() + 2000
    assert step(folder, "large claims capped") == approx(-excess)


@pytest.mark.slow
def test_an_unreadable_cover_and_a_cancellation_touch_only_their_peril(tmp_path):
    book, claims = portfolio()
    book = book.assign(start=book["year"].astype(str) + "-01-01", end=book["year"].astype(str) + "-12-31", stop="")
    book[["premium_tpl", "premium_damage"]] = 365.0, 730.0
    cancelled = book.index[(book["year"] == 2023) & ~book["policy"].isin(claims["policy"])][:2]
    book.loc[cancelled[0], "stop"] = "2023-01-31"
    book["premium_damage"] = book["premium_damage"].astype(object).mask(book.index == cancelled[1], "?")
    section = {"path": "policies.csv", "start": "start", "end": "end", "cancelled": "stop"}
    folder = run_steps(with_perils(tmp_path, (book, claims), policies=section), until="cells") / "perils"
    assert [step(folder / name, "returned on cancellation", "premium") for name in PERILS] == approx([334, 668, 0])
    assert [step(folder / name, "set aside", "rows") for name in PERILS] == [0, 1, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"selection": {"loadings": {"fixed_expense": 5}}}, "perils.glass.selection.loadings.fixed_expense.*once"),
        ({"claim_count": "n_Glass"}, "perils.glass.claim_count.*`where`"),
        ({"premium": "premium_tpl"}, "'liability' has this column too"),
        ({"publish": {"model": "gam"}}, "perils.glass.publish.model.*no model 'gam'"),
        ({"models": {"m": {"method": "gam", "target": "severity"}}}, "does not add up"),
        ({"where": "kind = 'glass'"}, "perils.glass.where.*No row of the claims"),
        ({"covered": "age + 1"}, "perils.glass.covered.*not true or false"),
        ({"covered": "agee > 1"}, "perils.glass.covered.*'agee'"),
        ({"covered": "(SELECT true)"}, "perils.glass.covered.*only its own row"),
    ],
)
def test_mistakes_name_the_perils_key(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        run_steps(with_perils(tmp_path, perils=PERILS | {"glass": PERILS["glass"] | change}), until="cells")


@pytest.mark.long
def test_a_version_is_published_whole_or_not_at_all(tmp_path):
    book, claims = portfolio()
    north = claims["policy"].isin(book.query("zone == 'North'")["policy"])
    with pytest.raises(CheckError, match="^glass: A rate of zero"):
        run_review(with_perils(tmp_path, (book, claims[~north | (claims["kind"] != "Glass")])))
    folder = tmp_path / "output/motor/2024"
    assert not (folder / "tariff").exists() and "A rate of zero" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_approval_covers_every_peril(tmp_path):
    keys = {"publish": {"approval": True}}
    assert run_review(with_perils(tmp_path, **keys), raise_on_error=False).version is None
    with pytest.raises(CheckError, match="changed since the proposal"):
        run_review(
            with_perils(tmp_path, perils=PERILS | {"glass": PERILS["glass"] | {"cap": 99}}, **keys), approved_by="A"
        )
    published = load_tariff(run_review(with_perils(tmp_path, **keys), approved_by="The board").version)
    assert {version.manifest["approval"]["by"] for version in (published, *published.perils.values())} == {"The board"}


@pytest.mark.slow
def test_a_level_is_unseen_only_where_its_peril_is_covered(tmp_path):
    folder = run_steps(with_perils(tmp_path))
    quotes = pd.DataFrame({"zone": ["East", "East", "North"], "age": 40, "cover": 1, "premium_damage": [0, 5, 5]})
    quotes.to_csv(tmp_path / "quotes.csv", index=False)
    assert rate_frame(folder, quotes.iloc[[0, 2]]).notna().all()
    with pytest.raises(InputError, match=r"zone 'East' \(1 rows\)"):
        rate_frame(folder, quotes)
    rate_file(folder, tmp_path / "quotes.csv", tmp_path / "rated.csv", unseen="null", notes=True)
    rated = pd.read_csv(tmp_path / "rated.csv")
    assert list(rated)[4:] == ["rate_liability", "rate_own damage", "rate_glass", "rate", "rate_note"]
    assert rated["rate_own damage"][0] == 0 and np.isnan(rated["rate"][1]) and rated["rate_glass"].notna().all()
    assert list(rated["rate_note"].fillna("")) == ["", "unseen zone", ""]
    assert rated["rate"][2] == approx(rated.iloc[2, 4:7].sum() + 16)
    assert rate_frame(folder, quotes, unseen="average").notna().all()
