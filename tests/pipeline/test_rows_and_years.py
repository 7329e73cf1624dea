"""Rows that restate others, periods and fiscal years, control totals, and the keys that stops name."""

import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import InputError
from tests.pipeline.helpers import COLUMNS, finding, read, records_of, run_steps, summed, write_review
from tests.pipeline.test_policy_ledgers import JOINED

POLICIES = "policy,year,zone,exposure,premium\n1,2023,A,1,100\n1,2024,B,1,110\n2,2023,B,1,200\n2,2024,B,1,220\n"
YEARLY = {"path": "policies.csv", "year": "year", "exposure": "exposure", "premium": "premium"}


def review(folder, *claims, rows=POLICIES, policies=(), of_claims=(), **keys):
    (folder / "policies.csv").write_text(rows, encoding="utf-8")
    for number, text in enumerate(claims):
        (folder / f"claims{number}.csv").write_text(text, encoding="utf-8")
    section = {"path": "claims*.csv", "key": "policy", "date": "date", "amount": "amount", **dict(of_claims)}
    return write_review(folder, policies=YEARLY | dict(policies), claims=section, factors=["zone"], **keys)


def test_positions_that_are_added_up_are_the_first_thing_said(tmp_path):
    claims = "claim_no,policy,date,incurred\n" + "".join(f"c,1,2023-05-01,{n}\n" for n in (500, 500, 450))
    claims += "d,2,2024-05-01,300\n"
    keys = {"id": "claim_no", "amount": "incurred"}
    path = review(tmp_path, claims, of_claims=keys)
    run_steps(path, until="selection")
    assert records_of(path)["selection"].data["caveats"][0].startswith("Claims of 1,000 may count more than once")
    said = summed(review(tmp_path, claims, of_claims=keys | {"rows": "movements"}))
    assert "restated_rows" not in [check.name for check in said.findings]


def test_a_later_loss_run_is_told_from_payments(tmp_path):
    first = "claim_no,policy,date,amount\nc,1,2023-05-01,500\nd,2,2024-05-01,300\nd,2,2024-05-01,40\n"
    assert finding(summed(review(tmp_path, first, of_claims={"id": "claim_no"})), "restated_rows").passed
    later = "claim_no,policy,date,amount\nc,1,2023-05-01,100\n"
    message = finding(summed(review(tmp_path, first, later, of_claims={"id": "claim_no"})), "restated_rows").message
    assert message.startswith("Claims of 500 may count") and "`claims.rows: positions`" in message


@pytest.mark.parametrize("key", [{"key": "policy"}, {}])
def test_policies_repeated_for_their_claims_are_noticed(tmp_path, key):
    (tmp_path / "policies.csv").write_text(JOINED.replace(",claim,", ",claim_no,"), encoding="utf-8")
    result = summed(write_review(tmp_path, policies=YEARLY | key | {"claim_amount": "amount"}, factors=["zone"]))
    message = finding(result, "restated_rows").message
    assert message.startswith("Exposure of 2 and premium of 600 may") and "`policies.claim_id: claim_no`" in message


def test_periods_are_summed_to_their_years(tmp_path):
    periods = ["2023Q1", "q2 2023", "2023-S1", "2023 H2", "2023-11", "202312", "11/2023", "2023/24", "FY2023", "2023M7"]
    rows = "period,zone,exposure,claims,amount\n" + "".join(f"{period},A,1,1,1\n" for period in [*periods, "2023Q5"])
    result = read(tmp_path, rows + "2024-2025,A,1,1,1\n", {"year": "period"}, max_rejected=0)
    assert result.cells.groupby("year")["exposure"].sum().to_dict() == {2023: len(periods), 2024: 1}
    assert "`policies.derive`" in finding(result, "rejected_rows").message


def test_dates_are_sorted_into_fiscal_years(tmp_path):
    rows = POLICIES.replace("2023,", "2023/24,").replace("2024,", "2024/25,")
    claims = "policy,date,amount\n1,2024-06-30,10\n1,2024-07-01,200\n2,2025-03-01,3000\n"
    with pytest.raises(InputError, match=r"`policies\.year_starts`"):
        summed(review(tmp_path, claims, rows=rows))
    result = summed(review(tmp_path, claims, rows=rows, policies={"year_starts": 7}))
    assert result.cells.groupby("year")["claim_amount"].sum().to_dict() == {2023: 10, 2024: 3200}


@pytest.mark.parametrize(
    ("keys", "delay", "share_at_new_rates"),
    [({}, 0, 1 / 8), ({"year_starts": 7}, 0.5, 1 / 2), ({"year_basis": "underwriting"}, 0.5, 1 / 2)],
)
def test_trend_and_on_level_allow_for_when_a_year_lies(tmp_path, keys, delay, share_at_new_rates):
    rows = "year,zone,exposure,premium,claims,amount\n2024,A,100,1000,10,500\n2024,B,100,1000,10,500\n"
    adjustments = {"trend": {"frequency": 0, "severity": 0.1}, "on_level": {"changes": {"2024-07-01": 0.2}}}
    section = {"year": "year", "premium": "premium", **COLUMNS, **keys}
    cells = read(tmp_path, rows, section, adjustments=adjustments, effective={"from": "2026-01-01"}).cells
    assert cells["claim_amount"].sum() == approx(1000 * 1.1 ** (2.5 - delay), rel=1e-3)
    assert cells["premium"].sum() == approx(2000 * 1.2 / (1 + 0.2 * share_at_new_rates), rel=1e-3)


def test_a_claim_that_misses_its_policy_in_time_names_the_other_dates(tmp_path):
    claims = "policy,date,date_made,year,amount\n1,2021-05-01,2023-02-01,2023,500\n1,2024-02-01,2024-03-01,2023,70\n"
    result = summed(review(tmp_path, claims))
    assert "'date_made'" in finding(result, "rejected_rows").message
    assert "`claims.year: year`" in finding(result, "claim_years").message


@pytest.mark.parametrize(("premium", "passes"), [(335, True), (340, False)])
def test_the_data_must_match_the_accounts(tmp_path, premium, passes):
    claims = "policy,date,amount\n1,2024-05-01,5000\n9,2024-05-01,700\n"
    accounts = {"premium": {2015: 1, 2023: 300, 2024: premium}, "claim_amount": {2024: 5700}}
    path = review(tmp_path, claims, of_claims={"cap": 1000}, accounts=accounts, max_rejected=1)
    check = finding(summed(path), "accounts")
    assert check.passed == passes and check.stops
    assert ("2015" if passes else "The premium of 2024 is 330 as read, and 340 in the books (-2.9%)") in check.message


def test_accounts_of_other_years_are_no_check(tmp_path):
    rows = pd.DataFrame({"zone": ["A"], "exposure": 1, "claims": 1, "amount": 1}).to_csv(index=False)
    assert not finding(read(tmp_path, rows, accounts={"exposure": {2010: 1}}), "accounts").passed


def test_equal_instalments_among_other_payments_are_no_positions(tmp_path):
    def is_passed(*amounts):
        claims = "claim_no,policy,date,paid\n" + "".join(f"c,1,2023-05-01,{amount}\n" for amount in amounts)
        path = review(tmp_path, claims, of_claims={"id": "claim_no", "amount": "paid"})
        return finding(summed(path), "restated_rows").passed

    assert is_passed(900, 40, 700, 90, 500, *[250] * 20)
    assert not is_passed(40, 90, 250, 500, 700, *[900] * 20)
