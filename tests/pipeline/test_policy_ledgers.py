"""Policies with several rows: ledgers that are netted by day, and policies repeated for each claim."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.pipeline.helpers import by_zone, finding, summed, write_review

DATED = {"path": "policies.csv", "key": "policy", "start": "start", "end": "end", "end_inclusive": True}
LEDGER = DATED | {"premium": "premium", "transactions": True, "valuation_date": "2024-12-31"}
CLAIMS = {"path": "claims.csv", "key": "policy", "date": "date", "amount": "amount"}
FIRST_DAY = pd.Timestamp("2023-01-01")


def day(number):
    return (FIRST_DAY + pd.Timedelta(days=int(number))).date()


def simulated_ledger(seed, policies=150):
    """A ledger, its claims, and the truth: a row for each day of cover, with its zone, premium and claims."""
    random = np.random.default_rng(seed)
    rows, days = [], []
    for policy in range(policies):
        start = random.integers(0, 300)
        stop, zone, daily = start + 365, random.choice(list("ABC")), random.uniform(1, 2)
        rows.append((policy, "New", start, stop, zone, daily))
        state = dict.fromkeys(range(start, stop), (zone, daily))
        for since in np.sort(random.choice(np.arange(start + 1, stop), random.integers(0, 4), replace=False)):
            new_zone, new_daily = random.choice(list("ABC")), random.uniform(1, 2)
            match random.choice(["difference", "reversal", "cancellation", "suspension"]):
                case "difference":
                    rows.append((policy, "Change", since, stop, new_zone, new_daily - daily))
                case "reversal":
                    rows.append((policy, "Change", since, stop, zone, -daily))
                    rows.append((policy, "Change", since, stop, new_zone, new_daily))
                case kind:
                    until = stop if kind == "cancellation" else min(since + 20, stop)
                    rows.append((policy, "Cancel", since, until, zone, -daily))
                    state = {number: risk for number, risk in state.items() if not since <= number < until}
                    break
            zone, daily = new_zone, new_daily
            state |= dict.fromkeys(range(since, stop), (zone, daily))
        days += [(policy, day(number), *risk) for number, risk in state.items()]
    ledger = pd.DataFrame(rows, columns=["policy", "type", "since", "until", "zone", "daily"])
    ledger = ledger.assign(start=ledger["since"].map(day), end=(ledger["until"] - 1).map(day))
    ledger["premium"] = ledger["daily"] * (ledger["until"] - ledger["since"])
    truth = pd.DataFrame(days, columns=["policy", "date", "zone", "premium"])
    truth["year"] = pd.to_datetime(truth["date"]).dt.year
    truth = truth.assign(exposure=1 / (365 + (truth["year"] == 2024)), claim_count=random.random(len(truth)) < 0.003)
    claims = truth[truth["claim_count"]][["policy", "date"]].assign(amount=100)
    return ledger.sample(frac=1, random_state=seed), claims, truth


@pytest.mark.parametrize(("seed", "keys"), [(0, {}), (1, {}), (2, {"cancellations": {"type": "Cancel"}})])
def test_a_ledger_in_any_order_gives_the_cover_of_each_day(tmp_path, seed, keys):
    ledger, claims, truth = simulated_ledger(seed)
    ledger.to_csv(tmp_path / "policies.csv", index=False)
    claims.to_csv(tmp_path / "claims.csv", index=False)
    result = summed(write_review(tmp_path, policies=LEDGER | keys, claims=CLAIMS, factors=["zone"]))
    measures = ["exposure", "premium", "claim_count"]
    found, wanted = (table.groupby(["zone", "year"])[measures].sum().to_numpy(float) for table in (result.cells, truth))
    assert found == approx(wanted)
    assert result.reconciliation["rows"][0] == len(ledger) and finding(result, "repeated_keys").passed


def netted(folder, rows, claims="", **keys):
    (folder / "policies.csv").write_text("policy,type,car,start,end,zone,premium,n\n" + rows, encoding="utf-8")
    (folder / "claims.csv").write_text("policy,date,amount\n" + claims, encoding="utf-8")
    tables = {"claims": CLAIMS} if claims else {"target": "frequency"}
    section = LEDGER | keys | ({} if claims else {"claim_count": "n"})
    return summed(write_review(folder, policies=section, factors=["zone"], max_rejected=1, **tables))


YEAR = "1,New,x,2024-01-01,2024-12-31,A,366,0\n"


def test_the_named_rows_end_the_cover_whatever_they_refund(tmp_path):
    rows = YEAR + "1,Cancel,x,2024-10-01,2024-12-31,A,-10,0\n"
    rows += YEAR.replace("1,", "2,", 1).replace("A", "B") + "2,Discount,x,2024-10-01,2024-12-31,B,-80,0\n"
    guessed = netted(tmp_path, rows)
    assert by_zone(guessed) == approx({"A": 1, "B": 274 / 366})
    assert any("1 were taken to end the cover, and 1 to change" in note for note in guessed.notes)
    named = netted(tmp_path, rows, "1,2024-11-01,500\n1,2024-02-01,70\n", cancellations={"type": "Cancel"})
    assert by_zone(named) == approx({"A": 274 / 366, "B": 1}) and by_zone(named, "premium") == approx(
        {"A": 356, "B": 286}
    )
    assert named.rejected["claim_amount"].tolist() == [500]


def test_a_policy_with_two_cars_keeps_both(tmp_path):
    rows = YEAR + "1,New,y,2024-01-01,2024-12-31,B,732,0\n1,Change,y,2024-07-01,2024-12-31,B,-20,0\n"
    assert any("`policies.risk`" in note for note in netted(tmp_path, rows).notes)
    result = netted(tmp_path, rows, risk="car")
    assert by_zone(result) == approx({"A": 1, "B": 1}) and finding(result, "repeated_keys").passed


def test_claims_on_a_ledgers_rows_fall_in_its_earned_days_of_cover(tmp_path):
    rows = "1,New,x,2024-01-01,2025-12-31,A,731,2\n1,Change,x,2024-07-02,2025-12-31,B,40,0\n"
    result = netted(tmp_path, rows)
    assert by_zone(result, "claim_count") == approx({"A": 1, "B": 1})
    assert finding(result, "claims_without_exposure").passed


@pytest.mark.parametrize(
    ("shown", "key", "is_cut"),
    [("pro_rata", None, False), ("whole_term", None, True), ("pro_rata", "whole_term", True)],
)
def test_the_premium_of_cancelled_policies_though_the_dearest_cancel_most(tmp_path, shown, key, is_cut):
    random = np.random.default_rng(0)
    is_young = np.arange(400) < 100
    days = np.where(random.random(400) < np.where(is_young, 0.7, 0.1), random.integers(30, 365, 400), 365)
    premium = np.where(is_young, 1200, 400) * (days / 365 if shown == "pro_rata" else 1)
    rows = pd.DataFrame({"policy": range(400), "start": day(0), "end": day(364), "zone": is_young, "premium": premium})
    rows.assign(n=1, last=[day(n - 1) if n < 365 else None for n in days]).to_csv(
        tmp_path / "policies.csv", index=False
    )
    section = DATED | {"premium": "premium", "claim_count": "n", "cancelled": "last", "cancelled_premium": key}
    result = summed(write_review(tmp_path, policies=section, factors=["zone"], target="frequency"), 2023)
    assert result.cells["premium"].sum() == approx(premium @ (days / 365) if is_cut else premium.sum())


JOINED = """policy,year,start,end,zone,exposure,premium,claim,amount
1,2024,2024-01-01,2024-12-31,A,1,300,c1,9000
1,2024,2024-01-01,2024-12-31,A,1,300,c2,100
1,2024,2024-01-01,2024-12-31,A,1,300,c2,150
1,2023,2023-01-01,2023-12-31,A,1,280,c0,50
2,2024,2024-01-01,2024-12-31,B,1,400,,
3,2024,2024-01-01,2024-12-31,B,1,500,c3,700
"""


@pytest.mark.parametrize("time", [DATED, {"path": "policies.csv", "key": "policy", "year": "year", "exposure": 1}])
def test_a_policy_that_is_repeated_for_each_claim_counts_once(tmp_path, time):
    (tmp_path / "policies.csv").write_text(JOINED, encoding="utf-8")
    section = time | {"premium": "premium", "claim_amount": "amount", "cap": 1000, "spread_excess": False}
    result = summed(write_review(tmp_path, policies=section | {"claim_id": "claim"}, factors=["zone"]))
    sums = result.cells.groupby("zone")[["exposure", "premium", "claim_count", "claim_amount"]].sum()
    assert sums.to_numpy().tolist() == [[2, 580, 3, 1300], [2, 900, 1, 700]]
    assert result.reconciliation.set_index("step").loc["policies repeated for a claim", "premium"] == 600
    assert all(finding(result, name).passed for name in ("repeated_keys", "claims_without_exposure"))


def test_reversed_and_blank_rows_leave_the_cover_as_it_was(tmp_path):
    changes = {
        "1": ["2024-07-01,2024-12-31,B,40", "2024-07-01,2024-12-31,B,-40"],
        "2": ["2024-07-01,2024-12-31,,-20"],
        "3": ["2024-01-01,2024-12-31,A,3660", "2024-01-01,2024-12-31,A,-3660"],
        "4": ["2024-01-01,2024-12-31,A,30"],
    }
    rows = "".join(
        YEAR.replace("1", policy, 1) + "".join(f"{policy},Change,x,{row},0\n" for row in of_policy)
        for policy, of_policy in changes.items()
    )
    exposure = by_zone(netted(tmp_path, rows))
    assert exposure["A"] == approx(4) and sum(exposure.values()) == approx(4)


def test_guesses_about_several_risks_are_said_and_a_flat_cancellation_leaves_no_cover(tmp_path):
    rows = YEAR + "1,New,y,2024-01-01,2024-12-31,A,500,0\n"
    rows += YEAR.replace("1", "2", 1) + "2,Change,y,2024-07-02,2024-12-31,B,200,0\n"
    rows += YEAR.replace("1", "3", 1) + "3,Cancel,x,2024-01-01,2024-12-31,A,-200,0\n"
    result = netted(tmp_path, rows, cancellations={"type": "Cancel"})
    assert by_zone(result) == approx({"A": 2.5, "B": 0.5})
    assert sum("`policies.risk`" in note for note in result.notes) == 2


def test_a_claim_that_was_joined_to_two_rows_of_its_policy_is_noticed(tmp_path):
    (tmp_path / "policies.csv").write_text(JOINED.replace("c0,50", "c1,9000"), encoding="utf-8")
    section = DATED | {"claim_amount": "amount", "claim_id": "claim"}
    result = summed(write_review(tmp_path, policies=section, factors=["zone"]))
    assert finding(result, "restated_rows").message.startswith("Claims of 9,000 may count more than once")


@pytest.mark.parametrize("keys", [{}, {"cancellations": {"type": "Cancel"}}])
def test_a_cancellation_backdated_behind_an_endorsement_is_no_suspension(tmp_path, keys):
    rows = YEAR + "1,Change,x,2024-10-01,2024-12-31,A,400,0\n1,Cancel,x,2024-04-01,2024-12-31,A,-675,0\n"
    rows += "2,New,x,2024-01-01,2024-12-31,B,366,1\n2,Cancel,x,2024-04-01,2024-12-31,B,-275,0\n"
    rows += "2,Reinstate,x,2024-12-01,2024-12-31,B,31,0\n"
    result = netted(tmp_path, rows, **keys)
    assert by_zone(result) == approx({"A": 91 / 366, "B": 122 / 366})
    assert by_zone(result, "premium") == approx({"A": 91, "B": 122})
