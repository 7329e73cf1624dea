"""Extracts with a row for each payment or cancellation, respelled keys, and the run's own suspicions."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import rate_frame, run_review
from tests.pipeline.helpers import (
    COLUMNS,
    FACTORS,
    by_zone,
    finding,
    motor,
    policies,
    read,
    run_steps,
    summed,
    write_review,
)

POLICIES = "policy,start,end,zone,premium,cancel_date\n" + "".join(
    f"{1001 + i},2024-01-01,2024-12-31,{'AB'[i // 3]},366,\n" for i in range(6)
)
CLAIMS = """claim_no,policy,loss_date,paid,reserve
C1,1001,2024-03-14,900,
C2,1004,2024-06-20,600,
C3,1005,2024-11-25,900,
"""
PAYMENTS = """claim_no,policy,loss_date,paid,reserve
C1,1001,2024-03-14,4000,
C1,1001,2024-03-14,4000,
C1,1001,2024-03-14,4000,1000
C2,1004,2024-06-20,2500,
C2,1004,2024-06-20,-500,100
C3,1005,2024-11-25,900,
"""


def ledger(folder, rows=POLICIES, claims=(CLAIMS,), of_policies=(), **of_claims):
    (folder / "policies.csv").write_text(rows, encoding="utf-8")
    for number, text in enumerate(claims):
        (folder / f"claims{number}.csv").write_text(text, encoding="utf-8")
    dated = {"path": "policies.csv", "start": "start", "end": "end", "premium": "premium", **dict(of_policies)}
    section = {"path": "claims*.csv", "key": "policy", "date": "loss_date", "amount": "paid", **of_claims}
    return summed(write_review(folder, policies=dated, claims=section, factors=["zone"], max_rejected=1))


def test_a_claims_payments_are_summed_before_it_is_counted_and_capped(tmp_path):
    capped = {"claims": [PAYMENTS], "cap": 5000, "spread_excess": False}
    assert "`claims.id: claim_no`" in finding(ledger(tmp_path, **capped), "repeated_claims").message
    result = ledger(tmp_path, id="claim_no", **capped)
    assert (by_zone(result, "claim_count"), by_zone(result, "claim_amount")) == (
        {"A": 1, "B": 2},
        {"A": 5000, "B": 2900},
    )
    result = ledger(tmp_path, claims=[PAYMENTS], id="claim_no", amount=["paid", "reserve"])
    assert by_zone(result, "claim_amount") == {"A": 13_000, "B": 3000}
    assert result.reconciliation.set_index("step").loc["further rows of a claim", "rows"] == 3


def test_a_claim_with_an_unreadable_payment_is_set_aside_whole(tmp_path):
    result = ledger(tmp_path, claims=[PAYMENTS.replace("-500", "lots")], id="claim_no")
    assert by_zone(result, "claim_amount") == {"A": 12_000, "B": 900} and list(result.rejected["line"]) == [5, 6]


@pytest.mark.slow
def test_rows_that_overlapping_extracts_repeat_count_once(tmp_path):
    files = [PAYMENTS, "\n".join(PAYMENTS.splitlines()[i] for i in (0, 1, 2, 6))]
    assert not finding(ledger(tmp_path, claims=files), "repeated_claims").passed
    assert by_zone(ledger(tmp_path, claims=files, id="claim_no"), "claim_amount") == {"A": 12_000, "B": 2900}
    unnumbered = [
        "\n".join(line.partition(",")[2] for line in PAYMENTS.splitlines()),
        "policy,loss_date,paid,reserve\n",
    ]
    assert "3 claim rows repeat" in finding(ledger(tmp_path, claims=unnumbered), "repeated_claims").message


def test_a_refund_takes_back_its_days(tmp_path):
    rows = POLICIES + "1003,2024-03-15,2024-12-31,A,-292,\n"
    assert "`policies.transactions: true`" in finding(ledger(tmp_path, rows), "cancellations").message
    result = ledger(tmp_path, rows, of_policies={"transactions": True})
    assert by_zone(result) == approx({"A": 2 + 74 / 366, "B": 3}) and finding(result, "repeated_keys").passed
    assert by_zone(result, "premium") == approx({"A": 806, "B": 1098})


def test_negative_exposure_is_netted(tmp_path):
    text = "zone,exposure,claims,amount\nA,1,1,1200\nA,3,1,800\nB,4,3,4000\nA,-0.8,0,0\nC,-0.5,0,0\n"
    assert "2 policy rows have negative exposure" in finding(read(tmp_path, text), "cancellations").message
    result = read(tmp_path, text, {"transactions": True})
    assert by_zone(result) == approx({"A": 3.2, "B": 4}) and list(result.rejected["line"]) == [6]
    assert list(rate_frame(run_steps(tmp_path / "review.yaml"), pd.DataFrame({"zone": ["A", "B"]}))) == approx(
        [625, 1000]
    )


def test_an_undated_ledger_may_repeat_its_keys(tmp_path):
    text = "policy,zone,exposure,claims,amount\n1,A,1,1,1200\n2,A,1,0,0\n2,A,-0.5,0,0\n"
    result = read(tmp_path, text, {"transactions": True, "key": "policy"})
    assert by_zone(result) == {"A": 1.5} and finding(result, "repeated_keys").passed


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize("premium", [366, 74])
@pytest.mark.parametrize("end", ["2024-12-31", "2025-01-01"])
def test_cover_ends_on_the_day_of_cancellation(tmp_path, premium, end):
    rows = POLICIES.replace("1003,2024-01-01,2024-12-31,A,366,", f"1003,2024-01-01,2024-12-31,A,{premium},2024-03-14")
    rows = rows.replace("2024-12-31", end) + f"1007,2024-05-01,{end},B,0,2024-04-01\n"
    assert "`policies.cancelled: cancel_date`" in finding(ledger(tmp_path, rows), "cancellations").message
    result = ledger(tmp_path, rows, of_policies={"cancelled": "cancel_date"})
    assert by_zone(result) == approx({"A": 2 + 74 / 366, "B": 3}) and by_zone(result, "premium")["A"] == approx(806)
    assert result.reconciliation["premium"][0] == approx(5 * 366 + premium)


def test_respelled_keys_join_where_that_is_unambiguous(tmp_path):
    rows = POLICIES.replace("1004", "001004").replace("1005", "01005").replace("1006", "001005")
    result = ledger(tmp_path, rows, [CLAIMS.replace("1001", "1001.0")])
    assert by_zone(result, "claim_amount") == {"A": 900, "B": 600} and list(result.rejected["line"]) == [4]
    assert any("2 keys of the claims were joined" in note for note in result.notes)


def test_a_word_for_an_empty_amount_names_its_setting(tmp_path):
    stop = read(tmp_path, "zone,exposure,claims,amount\nA,1,1,900\nA,1,0,NA\n", max_rejected=0.01).findings[1]
    assert "`policies.empty_values: [NA]`" in stop.message and "max_rejected" not in stop.message


@pytest.mark.slow
def test_what_is_set_aside_is_counted_for_the_console(tmp_path):
    frame = policies()
    frame.loc[frame.index[frame["claims"] == 0][:3], "exposure"] = np.nan
    notes = run_review(motor(tmp_path, frame), select=["cells"]).records["cells"].notes
    assert notes[0].startswith("3 rows of the policies were set aside")


@pytest.mark.parametrize("exposure", ["exposure", "days", "tenure"])
def test_implausible_exposure(tmp_path, exposure):
    frame = policies().assign(days=lambda t: (t["exposure"] * 365).round(), tenure=np.arange(6000) % 6 + 0.5)
    section = {"path": "policies.csv", **COLUMNS, "exposure": exposure}
    assert finding(summed(motor(tmp_path, frame, policies=section)), "plausible_exposure").passed == (
        exposure == "exposure"
    )


def test_cells_of_a_book_with_rare_claims_are_plausible(tmp_path):
    random = np.random.default_rng(0)
    exposure = random.lognormal(2.5, 1.8, 6000)
    frame = policies().assign(exposure=exposure, claims=random.poisson(0.01 * exposure))
    assert finding(summed(motor(tmp_path, frame)), "plausible_exposure").passed


def test_a_factor_that_gives_the_claims_away(tmp_path):
    frame = policies().assign(at_fault=lambda t: np.where(t["claims"] > 0, t["cover"], 0))
    assert finding(summed(motor(tmp_path, frame)), "revealing_factors").passed
    leakage = finding(summed(motor(tmp_path, frame, factors=FACTORS | {"at_fault": {}})), "revealing_factors")
    assert leakage.message.startswith("'at_fault' gives the claims away")


def test_the_total_under_a_ledger_is_no_claim(tmp_path):
    result = ledger(tmp_path, claims=[PAYMENTS + "Total,,,14900,1100\n"], id="claim_no", amount=["paid", "reserve"])
    assert result.cells[["claim_count", "claim_amount"]].sum().tolist() == [3, 16_000]
    assert finding(result, "rejected_rows").passed


def test_subtotals_are_found_behind_derived_columns(tmp_path):
    rows = "code,days,n\nA1,365,1\nA2,730,2\nA3,365,0\nSubtotal,1460,3\n"
    rows += "B1,365,4\nB2,1095,1\nSubtotal,1460,5\nTotal,2920,8\n"
    (tmp_path / "policies.csv").write_text(rows, encoding="utf-8")
    derive = {"zone": "left(code, 1)", "years": "days / 365"}
    section = {"path": "policies.csv", "exposure": "years", "claim_count": "n", "derive": derive, "where": "days > 0"}
    cells = summed(write_review(tmp_path, policies=section, factors=["zone"], target="frequency")).cells
    assert cells[["zone", "exposure", "claim_count"]].to_numpy().tolist() == [["A", 4, 3], ["B", 4, 5]]
