"""A draft develops, trends and on-levels wherever the data allows, and asks where it cannot tell how."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import load_review
from tariff_pipeline.demo import simulate, synthetic_portfolio
from tests.pipeline import drafts
from tests.pipeline.helpers import policies

pytestmark = pytest.mark.slow  # Each draft takes a second or two.

INSURER = simulate(policies=600, first_year=2022)
BOOK, LEDGER = INSURER.policies[["policy", "start", "end", "region"]], INSURER.ledger
SO_FAR = LEDGER.groupby("claim")[["paid", "reserve_change"]].cumsum().round(2)
BARE = LEDGER[["claim", "policy", "loss_date", "booked"]]
CLAIMS = INSURER.claims.query("reported <= '2025-12-31'")


def drafted(folder, book, claims=None):
    draft = drafts.drafted(folder, book, claims)
    if "questions" not in draft:
        load_review(folder / "review.yaml")
    return {"adjustments": {}, "text": (folder / "review.yaml").read_text(encoding="utf-8")} | draft


def instalments(shares):
    """Each claim is paid in parts, a week apart."""
    parts = [
        CLAIMS.assign(payment_date=CLAIMS["reported"] + pd.Timedelta(weeks=week), amount=CLAIMS["amount"] * share)
        for week, share in enumerate(shares)
    ]
    return pd.concat(parts).query("payment_date <= '2025-12-31'")


def test_a_ledger_is_developed_and_trended(tmp_path):
    draft = drafted(tmp_path, BOOK, LEDGER)
    roles = {"id": "claim", "date": "loss_date", "reported": "reported", "booked": "booked"}
    assert roles.items() < draft["claims"].items() and draft["claims"]["amount"] == ["paid", "reserve_change"]
    assert "rows" not in draft["claims"] and "questions" not in draft
    assert draft["policies"]["valuation_date"] == date(2025, 12, 31)
    assert draft["adjustments"] == {"development": "auto", "trend": "auto"}
    assert draft["effective"] == {"from": date(2026, 7, 1)}


def test_short_terms_valued_in_the_middle_of_a_year(tmp_path):
    insurer = simulate(policies=600, first_year=2022, term=6, valuation=date(2025, 6, 30))
    draft = drafted(tmp_path, insurer.policies, insurer.ledger)
    assert draft["policies"]["valuation_date"] == date(2025, 6, 30)
    assert draft["effective"] == {"from": date(2026, 1, 1), "term": 6}
    assert draft["adjustments"]["on_level"]["changes"] == approx(
        {date(2023, 1, 1): 0.08, date(2024, 10, 1): 0.07}, abs=0.004
    )


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("claims", "rows"),
    [
        (INSURER.positions(), "positions"),
        (BARE.assign(paid=SO_FAR["paid"], reserve=SO_FAR["reserve_change"]), "positions"),
        (BARE.assign(incurred_to_date=SO_FAR.sum(axis=1)), "positions"),
        (BARE.assign(incurred=LEDGER["paid"] + LEDGER["reserve_change"]), None),
        (LEDGER.assign(outstanding=SO_FAR["reserve_change"]), None),
        (instalments([0.3, 0.6, 0.1]), None),
    ],
)
def test_rows_are_told_to_be_positions_or_movements(tmp_path, claims, rows):
    draft = drafted(tmp_path, BOOK, claims)
    assert draft["claims"].get("rows") == rows and "questions" not in draft
    assert "booked" in draft["claims"] and "outstanding" not in draft["claims"]["amount"]


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("claims", "question"),
    [
        (instalments([0.3, 0.6, 0.1]).assign(reserve=100), "an outstanding reserve does not"),
        (instalments([0.5, 0.5]), "add up"),
        (instalments([0.3, 0.6, 0.1]).rename(columns={"amount": "paid_to_date"}), "add up"),
        (LEDGER.assign(transaction_date=LEDGER["booked"] + pd.Timedelta(days=3)), "On which date"),
        (CLAIMS.rename(columns={"reported": "date_2"}), "first report"),
        (CLAIMS.assign(reported=CLAIMS["loss_date"] - pd.Timedelta(days=40)), "the date of loss"),
        (LEDGER.drop(columns="loss_date"), "the date of loss"),
    ],
)
def test_a_doubt_about_the_rows_or_the_dates_is_a_question(tmp_path, claims, question):
    (asked,) = drafted(tmp_path, BOOK, claims)["questions"]
    assert question in asked


def test_a_claims_one_date_of_closing_or_payment_is_no_booking(tmp_path):
    draft = drafted(tmp_path, BOOK, CLAIMS.assign(last_payment=CLAIMS["reported"] + pd.Timedelta(days=30)))
    assert draft["claims"]["reported"] == "reported" and "booked" not in draft["claims"]
    assert draft["adjustments"]["development"] == "auto"

    draft = drafted(tmp_path, BOOK, CLAIMS.rename(columns={"reported": "paid_on"}))
    assert draft["adjustments"] == {"trend": "auto"} and "taken as fully developed" in draft["text"]
    assert "questions" not in draft


def test_a_ledger_is_valued_where_its_losses_end(tmp_path):
    draft = drafted(tmp_path, BOOK, LEDGER.query("loss_date < '2024-01-01'"))
    assert draft["policies"]["valuation_date"] == date(2023, 12, 31)
    assert draft["adjustments"] == {} and "an estimate needs 3 years" in draft["text"]


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("extract", "years"),
    [("loss_date >= '2023-01-01'", 3), ("reported >= '2023-01-01'", 3), ("loss_date >= '2023-05-01'", 2)],
)
def test_the_experience_begins_with_the_first_year_that_has_its_claims(tmp_path, extract, years):
    assert drafted(tmp_path, BOOK.query("end >= '2023-01-01'"), LEDGER.query(extract))["experience_years"] == years


def test_only_calendar_years_have_a_trend(tmp_path):
    book = policies(rows=3000)
    draft = drafted(tmp_path, book)
    assert draft["adjustments"] == {"trend": "auto"} and draft["effective"] == {"from": date(2025, 7, 1)}
    assert "effective" not in drafted(tmp_path, book.assign(year=book["year"] - 2021))
    assert "effective" not in drafted(tmp_path, book.query("year > 2022"))


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize("discount", [0, 0.2])
def test_the_rate_changes_are_found(tmp_path, discount):
    insurer = simulate(policies=4000)
    book = insurer.policies.assign(edition=np.digitize(insurer.policies["start"].dt.year, [2023]))
    book["premium"] *= 1 - np.random.default_rng(1).uniform(0, discount, len(book))
    draft = drafted(tmp_path, book, insurer.ledger)
    changes = draft["adjustments"]["on_level"]["changes"]
    assert list(changes) == list(insurer.rate_changes) and "edition" not in draft["factors"]
    assert np.prod(np.add(1, list(changes.values()))) == approx(1.05 * 1.06 * 1.08 * 1.07, rel=0.003)


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize("indexation", [0, 0.04])
def test_a_steady_drift_is_captured_and_noise_is_not(tmp_path, indexation):
    book = INSURER.policies.query("start > '2022-01-01'")
    noise = np.random.default_rng(1).lognormal(0, 0.03, len(book))
    level = (1 + indexation) ** ((book["start"] - pd.Timestamp("2025-12-31")).dt.days / 365.25)
    book = book.assign(premium=INSURER.premium_today(book) * level * noise)
    on_level = drafted(tmp_path, book, LEDGER[LEDGER["policy"].isin(book["policy"])])["adjustments"].get("on_level")
    assert bool(on_level) == bool(indexation)
    if on_level:
        later = [np.where(book["start"].dt.date < day, 1 + change, 1) for day, change in on_level["changes"].items()]
        assert (level * np.prod(later, axis=0)).mean() == approx(1, abs=0.005)


def test_rows_with_only_a_year_get_a_factor_for_each(tmp_path):
    book, claims, _ = synthetic_portfolio(policies_a_year=1000)
    factors = {2021: 1.2, 2022: 1.2, 2023: 1.1, 2024: 0.95, 2025: 1}
    book["premium"] /= book["year"].map(factors)
    assert drafted(tmp_path, book, claims)["adjustments"]["on_level"] == approx(factors, abs=0.003)
