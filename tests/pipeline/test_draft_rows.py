"""A draft knows what a row is and how time is kept, or asks."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import load_review
from tariff_pipeline.draft.sample import sample_of
from tariff_pipeline.review.data import FileOptions
from tests.pipeline.drafts import drafted
from tests.pipeline.helpers import summed
from tests.pipeline.layouts import BOOK, CLAIM_ROWS, TRUTH, days

YEARLY = BOOK[["policy", "year", "zone", "years"]].rename(columns={"years": "exposure"})
DATED = BOOK[["policy", "start", "end", "zone", "premium"]]
CLAIMS = CLAIM_ROWS[["claim", "policy", "loss", "amount"]].rename(columns={"loss": "loss_date"})
OWN_CLAIMS = {"claims": BOOK["count"], "amount": BOOK["amount"]}


def settled(folder, *tables, **options):
    """The draft, which must ask nothing more."""
    draft = drafted(folder, *tables, **options)
    load_review(folder / "review.yaml")
    return draft


def is_right(folder):
    cells = summed(folder / "review.yaml", 2023).cells
    by_year = cells.groupby("year")[["exposure", "claim_count", "claim_amount"]].sum()
    return by_year.to_numpy() == approx(TRUTH.to_numpy(), rel=1e-4)


def test_a_coefficient_that_the_claims_grow_with_is_no_exposure(tmp_path):
    book = DATED.assign(bonus=BOOK["bonus"], past_frequency=BOOK["past_frequency"], **OWN_CLAIMS)
    draft = settled(tmp_path, book.assign(n_claims_history=BOOK["count"] + BOOK["past_claims"]))
    assert draft["policies"]["start"] == "start" and list(draft["factors"]) == ["zone", "bonus", "past_frequency"]
    assert drafted(tmp_path, book.rename(columns={"bonus": "exposure"}).drop(columns=["start", "end"]))["questions"]


def test_a_policy_number_is_no_factor_and_a_sum_insured_is_one(tmp_path):
    book = YEARLY.assign(policy=310_000 + BOOK["policy"], building=BOOK["sum_insured"], **OWN_CLAIMS)
    for name, answers in (("PolicyNum", []), ("poliza", ["'poliza'"])):
        draft = settled(tmp_path, book.rename(columns={"policy": name}), answers=answers)
        assert draft["policies"]["key"] == name and list(draft["factors"]) == ["zone", "building"]


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize(("number", "answers"), [("claim", []), ("dossier", ["'dossier'"])])
def test_policies_repeated_for_each_claim(tmp_path, number, answers):
    book = YEARLY.join(CLAIM_ROWS.set_index("row")[["claim", "amount"]].convert_dtypes())
    book[number] = "C" + book.pop("claim").astype("string")
    assert settled(tmp_path, book, answers=answers)["policies"]["claim_id"] == number and is_right(tmp_path)


def test_a_number_that_never_repeats_may_be_the_rows(tmp_path):
    book = YEARLY.assign(poliza=YEARLY["policy"], policy=YEARLY.index, **OWN_CLAIMS)
    assert settled(tmp_path, book, answers=["'poliza'"])["policies"]["key"] == "poliza"


def test_a_claim_number_that_was_filled_down(tmp_path):
    draft = settled(tmp_path, YEARLY, CLAIMS.assign(claim=5001 + (CLAIMS.index > 0)), answers=["none"])
    assert "id" not in draft["claims"]


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize(("valued", "answers"), [(None, ["each restates"]), ("valuation_year", [])])
def test_a_later_loss_run(tmp_path, valued, answers):
    first = CLAIMS[CLAIMS["loss_date"] < "2023"].assign(amount=lambda rows: rows["amount"] * 0.8)
    runs = pd.concat([first, CLAIMS], keys=[2022, 2023], names=["valuation_year"]).reset_index(level=0)
    settled(tmp_path, YEARLY, runs if valued else runs.drop(columns="valuation_year"), answers=answers)
    assert is_right(tmp_path)


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("column", ["development_year", "step"])
def test_a_cumulative_triangle(tmp_path, column):
    rows = [
        (zone, year, 2023 - lag if column == "development_year" else 2024 - year - lag, 100, 10, 1000 - 100 * lag)
        for zone in "AB"
        for year in range(2020, 2024)
        for lag in range(2024 - year)
    ]
    triangle = pd.DataFrame(rows, columns=["zone", "accident_year", column, "exposure", "claims", "paid"])
    assert list(settled(tmp_path, triangle, answers=["yes"])["factors"]) == ["zone"]
    assert summed(tmp_path / "review.yaml", 2023).cells[["exposure", "claim_amount"]].sum().tolist() == [800, 8000]


@pytest.mark.parametrize("column", ["transaction", "soort"])
def test_the_type_of_a_transaction_is_no_factor_and_its_premium_no_rate(tmp_path, column):
    whole_years = DATED[BOOK["days"] == 365]
    changes = whole_years[::4].assign(start=lambda rows: rows["start"] + days(100), premium=-20.0)
    ledger = pd.concat([DATED.assign(**{column: "N"}), changes.assign(**{column: "W"})])
    draft = settled(tmp_path, ledger, CLAIMS)
    assert draft["policies"]["transactions"] and list(draft["factors"]) == ["zone"] and "adjustments" not in draft


def test_a_ledger_of_fleets_with_cancellations(tmp_path):
    fleets = DATED.assign(type="New", policy=BOOK["policy"] // 2, plate=BOOK["policy"] % 2, **OWN_CLAIMS)
    fleets = fleets.assign(start=fleets["end"] - days(364))
    ended = fleets[::9].assign(type="Cancelled", start=fleets["end"] - days(9), premium=-1.0, claims=0, amount=0)
    policies = settled(tmp_path, pd.concat([fleets, ended]), answers=["'plate'"])["policies"]
    assert (policies["risk"], policies["cancellations"]) == ("plate", {"type": ["Cancelled"]})


@pytest.mark.parametrize("basis", ["pro_rata", "whole_term"])
def test_the_premium_of_cancelled_policies(tmp_path, basis):
    book = DATED.assign(start=BOOK["end"] - days(364), **OWN_CLAIMS)
    book["lapse_date"] = (book["start"] + days(BOOK["days"] - 1)).where(BOOK["days"] < 365)
    book["premium"] = BOOK["premium"] if basis == "pro_rata" else 500 * BOOK["bonus"]
    assert settled(tmp_path, book)["policies"]["cancelled_premium"] == basis


def test_underwriting_years(tmp_path):
    book, late = YEARLY.rename(columns={"year": "uw_year"}), CLAIMS.assign(loss_date=CLAIMS["loss_date"] + days(100))
    draft = settled(tmp_path, book, late.assign(uw_year=CLAIM_ROWS["year"]))
    assert (draft["claims"]["year"], draft["policies"]["year_basis"]) == ("uw_year", "underwriting")
    assert "policy written" in drafted(tmp_path, book, late)["questions"][0]


@pytest.mark.parametrize("book", [DATED, YEARLY])
def test_claims_made(tmp_path, book):
    claims = CLAIMS.assign(notified=CLAIMS["loss_date"], loss_date=CLAIMS["loss_date"] - days(200))
    assert settled(tmp_path, book, claims, answers=["'notified'"])["claims"]["date"] == "notified"


def test_fiscal_years(tmp_path):
    book = YEARLY.assign(year=YEARLY["year"].map({2022: "2022/23", 2023: "2023/24"}))
    claims = CLAIMS.assign(loss_date=CLAIMS["loss_date"] + pd.DateOffset(months=3))
    assert "year_starts" in drafted(tmp_path, book, claims)["policies"]
    claims["reported"] = claims["loss_date"] + days(np.arange(len(claims)) % 30)
    assert settled(tmp_path, book, claims, answers=["April"])["policies"]["year_starts"] == 4


def test_quarters_without_an_exposure(tmp_path):
    quarters = BOOK["year"].astype(str) + "Q" + (1 + BOOK["policy"] % 4).astype(str)
    book = pd.DataFrame({"accident_quarter": quarters, "zone": BOOK["zone"], **OWN_CLAIMS})
    policies = settled(tmp_path, book, answers=["1/4"])["policies"]
    assert (policies["year"], policies["exposure"]) == ("accident_quarter", 0.25)


def test_a_word_within_another_gives_no_role(tmp_path):
    book = DATED.assign(premises_value=BOOK["sum_insured"], previous_premium=1.1 * BOOK["premium"])
    claims = CLAIMS.assign(recovery=(CLAIMS["amount"] / 2).where(CLAIMS.index % 9 == 0, 0).round(2))
    draft = drafted(tmp_path, book, claims.assign(recovery_flag=np.where(CLAIMS.index % 2, "Y", "N")))
    assert draft["policies"]["premium"] == "premium" and "premises_value" in draft["factors"]
    assert draft["questions"] == ["What is a claim's amount?"] and "perils" not in draft


def test_total_losses_are_no_rows_of_totals(tmp_path):
    claims = CLAIMS.assign(claim_type=np.where(CLAIMS.index % 11, "Repair", "Total loss"))
    total = pd.DataFrame({"claim": ["Total"], "amount": [claims["amount"].sum()]})
    pd.concat([claims, total]).to_csv(tmp_path / "claims.csv", index=False)
    assert sample_of(tmp_path / "claims.csv", FileOptions()).rows == len(claims)
