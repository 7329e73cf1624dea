"""Earning, joining, adjusting and reconciling."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tariff_pipeline import InputError, load_review
from tariff_pipeline.workflow.years import default_year
from tests.pipeline.helpers import by_zone, finding, read, summed, write_review

DATED = {"start": "start", "end": "end", "exposure": None, "premium": "premium"}
OVER_NEW_YEAR = "zone,start,end,premium,claims,amount\nA,2023-07-01,{},366,1,732\n"


def by_year(result, measure):
    return result.cells.groupby("year")[measure].sum().to_dict()


def step(result, name, measure):
    return result.reconciliation.query("step == @name")[measure].sum()


@pytest.mark.parametrize("end", ["2024-06-30", "2024-07-01"])
def test_a_policy_is_earned_by_day_over_new_year_and_leap_day(tmp_path, end):
    result = read(tmp_path, OVER_NEW_YEAR.format(end), DATED)
    assert by_year(result, "exposure") == approx({2023: 184 / 365, 2024: 182 / 366})
    assert by_year(result, "premium") == {2023: 184, 2024: 182}
    assert by_year(result, "claim_amount") == {2023: 368, 2024: 364}
    assert step(result, "in cells", "rows") == 1


def test_levels_survive_being_packed_into_several_columns(tmp_path):
    random, sizes = np.random.default_rng(0), [1, 2, 3, 4, 5, 255, 256, 257, 300, 300, 300, 129]
    levels = pd.DataFrame({f"x{i}": random.permutation(300) % size for i, size in enumerate(sizes)}).map("L{}".format)
    book = levels.assign(exposure=np.arange(1.0, 301), claims=1, amount=100)
    cells = read(tmp_path, book.to_csv(index=False), factors=list(levels)).cells.sort_values("exposure")
    assert cells[list(levels)].to_numpy().tolist() == levels.to_numpy().tolist()


def test_whether_the_end_date_counts_is_a_setting(tmp_path):
    result = read(tmp_path, OVER_NEW_YEAR.format("2024-06-30"), DATED | {"end_inclusive": False})
    assert by_year(result, "exposure")[2024] == approx(181 / 366)


def test_a_valuation_date_leaves_out_what_is_not_earned_but_no_claims(tmp_path):
    result = read(tmp_path, OVER_NEW_YEAR.format("2024-06-30"), DATED | {"valuation_date": "2024-01-31"})
    assert by_year(result, "premium") == {2023: 184, 2024: 31}
    assert step(result, "after the valuation date", "premium") == 151
    assert step(result, "in cells", "claim_amount") == 732


def test_exposure_in_the_future_needs_a_valuation_date(tmp_path):
    today = date.today()
    (tmp_path / "p.csv").write_text(f"zone,start,end,n\nA,{today},{today + timedelta(800)},0\n", encoding="utf-8")
    section = {"path": "p.csv", "start": "start", "end": "end", "claim_count": "n"}
    with pytest.raises(InputError, match="Give `valuation_date`"):
        summed(write_review(tmp_path, policies=section, factors=["zone"], target="frequency"), today.year)


def test_bad_dates_are_set_aside(tmp_path):
    text = (
        OVER_NEW_YEAR.format("2024-06-30")
        + "A,2024-03-01,2024-02-01,1,0,0\nA,2024-03-01,,1,0,0\nA,2024-02-30,2024-05-01,1,0,0\n"
    )
    reasons = list(read(tmp_path, text, DATED).rejected["reason"])
    assert reasons == [
        "the end is before the start",
        "there is no real end date to earn the premium by",
        "'start' is not a date: 2024-02-30",
    ]


@pytest.mark.parametrize(("unit", "years"), [("months", 0.5), ("days", 6 / 365.25)])
def test_exposure_in_other_units(tmp_path, unit, years):
    assert by_zone(read(tmp_path, "zone,exposure,claims,amount\nA,6,0,0\n", {"exposure_unit": unit})) == {
        "A": approx(years)
    }


def test_claims_without_exposure_stay_unless_their_cell_has_none(tmp_path):
    result = read(tmp_path, "zone,exposure,claims,amount\nA,1,0,0\nA,0,1,10\nB,0,1,20\nB,0,0,0\nA,1,0,7\n")
    assert by_zone(result, "claim_amount") == {"A": 17, "B": 0}
    assert list(result.rejected["line"]) == [4]
    assert finding(result, "claims_without_exposure").examples[0].startswith("policies.csv, line 3")
    assert finding(result, "amounts_without_counts").examples == ["policies.csv, line 6: amount 7.0"]


def test_tiny_weights_and_huge_amounts_keep_their_digits(tmp_path):
    result = read(
        tmp_path, "zone,exposure,claims,amount\nA,1.23456789e-6,1,1.23456789e12\nB,1e-7,2,1234.56\nB,0,0,-1234.56\n"
    )
    assert by_zone(result) == approx({"A": 1.23456789e-6, "B": 1e-7}, rel=1e-14)
    assert by_zone(result, "claim_amount") == {"A": approx(1.23456789e12, rel=1e-14), "B": 0}


def joined(tmp_path, policies, claims, policy_keys, claim_keys=(), **keys):
    (tmp_path / "claims.csv").write_text(claims, encoding="utf-8")
    section = {"path": "claims.csv", "key": "id", "amount": "paid", **dict(claim_keys)}
    return read(tmp_path, policies, policy_keys, claims=section, **keys)


def test_a_claim_goes_to_the_row_in_force_at_its_date(tmp_path):
    policies = "id,zone,start,end,premium\n1,A,2024-01-01,2024-03-31,1\n1,B,2024-04-01,2024-10-31,1\n"
    claims = "id,day,paid\n1,2024-03-31,10\n1,2024-04-01,200\n1,2024-11-01,3000\n2,2024-05-01,40000\n1,2019-01-01,5\n"
    result = joined(tmp_path, policies, claims, DATED, {"date": "day"})
    assert by_zone(result, "claim_amount") == {"A": 10, "B": 200}
    assert (step(result, "set aside", "claim_amount"), step(result, "outside the years", "claim_amount")) == (43000, 5)
    assert result.rejected[["file", "line"]].to_numpy().tolist() == [["claims.csv", 4], ["claims.csv", 5]]
    assert finding(result, "repeated_keys").passed and not finding(result, "claims_without_policy").passed


def test_a_claim_that_fits_several_rows_is_shared_by_exposure(tmp_path):
    policies = (
        "id,part,zone,year,exposure\n01,x,A,2024,0.25\n01,x,B,2024,0.75\n01,x,C,2023,1\n1,x,C,2024,1\n01,y,C,2024,1\n"
    )
    result = joined(
        tmp_path,
        policies,
        "id,part,year,paid\n01,x,2024,100\n",
        {"year": "year"},
        {"key": ["id", "part"], "year": "year"},
    )
    assert by_zone(result, "claim_amount") == {"A": 25, "B": 75, "C": 0}
    assert by_zone(result, "claim_count") == {"A": 0.25, "B": 0.75, "C": 0}
    assert finding(result, "repeated_keys").examples == ["policies.csv, line 3: key 01 | x"]


def test_filters_and_nil_claims(tmp_path):
    policies = "id,zone,cover,exposure\n1,A,TPL,1\n1,A,Glass,1\n2,A,Glass,1\n"
    claims = "id,cover,paid\n1,TPL,100\n1,tpl,0\n1,Glass,7\n2,TPL,30\n"
    only = {"filter": {"cover": "TPL"}}
    result = joined(tmp_path, policies, claims, only, only)
    assert result.cells[["exposure", "claim_count", "claim_amount"]].to_numpy().tolist() == [[1, 2, 100]]
    assert step(result, "filtered", "claim_amount") == 37
    result = joined(tmp_path, policies, claims, {"exclude": {"cover": ["Glass"]}}, only | {"nil_claims": "ignore"})
    assert by_zone(result, "claim_count") == {"A": 1} and step(result, "nil claims", "rows") == 1


@pytest.mark.parametrize(("spread", "expected"), [(True, {"A": 1600, "B": 400}), (False, {"A": 800, "B": 200})])
def test_large_claims_are_capped_and_their_excess_spread(tmp_path, spread, expected):
    claims, cap = "id,paid\n1,1500\n1,300\n2,200\n", {"cap": 500, "spread_excess": spread}
    result = joined(tmp_path, "id,zone,exposure\n1,A,1\n2,B,1\n", claims, {}, cap)
    assert by_zone(result, "claim_amount") == expected
    assert step(result, "large claims capped", "claim_amount") == -1000


def test_development_trend_and_on_level(tmp_path):
    text = "zone,year,exposure,claims,amount,premium\nA,2023,1,10,100,50\nA,2024,1,10,100,50\n"
    adjustments = {
        "development": {"claim_count": {2024: 1.1}, "claim_amount": {2023: 1.2, 2024: 1.5}},
        "trend": {"claim_amount": 0.1, "years_ahead": 2},
        "on_level": {2023: 1.04},
    }
    result = read(tmp_path, text, {"year": "year", "premium": "premium"}, adjustments=adjustments)
    assert by_year(result, "claim_count") == approx({2023: 10, 2024: 11})
    assert by_year(result, "claim_amount") == approx({2023: 120 * 1.1**3, 2024: 150 * 1.1**2})
    assert by_year(result, "premium") == approx({2023: 52, 2024: 50})
    assert list(result.reconciliation["step"]) == ["read", "development", "trend", "on-level", "in cells"]
    assert "`adjustments.on_level` has no factor for 2024, so 1 is used." in result.notes


def test_changes_between_years_are_flagged(tmp_path):
    result = read(
        tmp_path,
        "zone,year,exposure,claims,amount\nA,2023,100,0,0\nB,2023,100,0,0\nA,2024,50,0,0\nC,2024,50,0,0\n",
        {"year": "year"},
    )
    assert finding(result, "levels_by_year").examples == [
        "'C' of 'zone' appear in 2024",
        "'B' of 'zone' vanish in 2024",
    ]
    assert finding(result, "volume_by_year").examples == ["exposure goes from 200 in 2023 to 100 in 2024"]


def test_a_check_puts_at_stake_only_what_could_move_the_rates(tmp_path):
    rows = "A,1,2023,1000,100,9000\nA,2,2024,3000,300,1500\nA,3,2024,0.5,0,-500\nA,3,2024,0.5,0,0\n"
    result = read(tmp_path, f"zone,id,year,exposure,claims,amount\n{rows}", {"year": "year", "key": "id"})
    volume = finding(result, "volume_by_year")
    assert not volume.passed and volume.share == 0 and finding(result, "repeated_keys").passed
    assert finding(result, "amounts_without_counts").share == 500 / 10_000


def test_the_default_year(tmp_path):
    def year(content, keys, name="policies.csv"):
        read(tmp_path, content, keys, name)
        return default_year(load_review(tmp_path / "review.yaml"), tmp_path)

    plain = "zone,year,exposure,claims,amount\nA,2021,1,0,0\nA,2022,1,0,0\nA,2122,1,0,0\n"
    assert year(plain, {"year": "year"}) == 2022
    assert year(plain, {}) == date.today().year - 1
    assert year(plain, {"path": "p{year}.csv"}, "p2024.csv") == 2024
    assert year("zone,start,end,premium,claims,amount\nA,2022-01-01,2023-01-01,1,0,0\n", DATED) == 2022


@pytest.mark.long
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 5]))
def test_any_portfolio_reconciles_exactly_in_any_order_and_split(tmp_path_factory, seed, with_claims, years):
    random, n = np.random.default_rng(seed), 60
    start = np.datetime64("2018-01-01") + random.integers(0, 2600, n)
    policies = pd.DataFrame(
        {
            "id": random.integers(0, 25, n),
            "zone": random.choice(["A", "a ", "B", "C", ""], n),
            "start": start,
            "end": start + random.integers(-30, 900, n),
            "premium": np.where(random.random(n) < 0.05, "?", random.integers(0, 10**6, n) / 100),
            "claims": random.integers(0, 3, n),
            "amount": random.integers(-(10**4), 10**7, n) / 100,
        }
    )
    policies.loc[0, ["start", "end", "premium"]] = [np.datetime64("2024-01-01"), np.datetime64("2024-03-01"), "1.0"]
    claims = pd.DataFrame(
        {"id": random.integers(0, 30, n), "day": start + 9, "paid": random.integers(0, 10**7, n) / 100}
    )

    def result(files):
        folder = tmp_path_factory.mktemp("portfolio")
        for name, table in (("p", policies), ("c", claims)):
            for i, rows in enumerate(np.array_split(random.permutation(n), files)):
                table.iloc[rows].to_csv(folder / f"{name}{i}.csv", index=False)
        more = {"claims": {"path": "c*.csv", "key": "id", "amount": "paid", "date": "day"}} if with_claims else {}
        return read(folder, None, DATED | {"valuation_date": "2024-09-30"}, "p*.csv", experience_years=years, **more)

    whole, split = result(1), result(4)
    for table in ("cells", "reconciliation"):  # The cells are by fold.
        pd.testing.assert_frame_equal(getattr(whole, table), getattr(split, table), check_exact=True)
    steps = whole.reconciliation.groupby("effect")[["rows", "exposure", "claim_count", "claim_amount", "premium"]].sum()
    assert list(steps.loc["start"] - steps.loc["less"]) == approx(list(steps.loc["result"]), abs=1e-7)
    assert steps.loc["start", "rows"] == n * (1 + with_claims)
    assert steps.loc["start", "claim_amount"] == approx(
        (claims["paid"] if with_claims else policies["amount"]).sum(), abs=1e-7
    )


def test_a_large_claim_and_its_reversal_cancel_under_a_cap(tmp_path):
    claims = "id,paid\n1,100000\n1,-100000\n1,50\n2,70\n"
    assert by_zone(joined(tmp_path, "id,zone,exposure\n1,A,1\n2,B,1\n", claims, {}, {"cap": 500}), "claim_amount") == {
        "A": 50,
        "B": 70,
    }


def test_placeholder_dates_are_not_believed(tmp_path):
    policies = "id,zone,start,end,premium\n1,A,2024-01-01,2024-12-31,1\n2,A,2024-01-01,2099-12-31,500\n"
    claims = "id,day,paid\n1,1900-01-01,1\n1,9999-12-31,2\n1,2024-05-05,4\n"
    result = joined(tmp_path, policies, claims, DATED, {"date": "day"})
    assert step(result, "set aside", "claim_amount") == 3 and list(result.rejected["line"]) == [3, 2, 3]
    open_ended = DATED | {"premium": None, "valuation_date": "2024-06-30"}
    assert by_zone(joined(tmp_path, policies, claims, open_ended, {"date": "day"})) == {"A": approx(2 * 182 / 366)}
