"""Ledgers, positions and dates of report, against triangles that are summed here row by row."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tariff_pipeline import InputError
from tariff_pipeline.demo.insurer import simulate
from tests.pipeline.helpers import finding, records_of, run_steps, summed, write_review
from tests.pipeline.renewals import renewal

INSURER = simulate(policies=3000, first_year=2020)
POSITIONS = {"booked": "valued", "amount": "incurred", "rows": "positions"}


def developed(review, year=2025):
    folder = run_steps(review, year, until="cells")
    return {name: pd.read_parquet(folder / f"development/{name}.parquet") for name in ("triangles", "factors")}


def known_by(ledger, day, cap=np.inf):
    """Each year's number of claims, and their capped amount."""
    booked = ledger[ledger["booked"] <= pd.Timestamp(day)]
    amounts = (booked["paid"] + booked["reserve_change"]).groupby([booked["loss_date"].dt.year, booked["claim"]]).sum()
    by_year = amounts.clip(-cap, cap).groupby(level=0)
    return {"claim_count": by_year.size(), "claim_amount": by_year.sum()}


def assert_triangles(triangles, ledger, cap=np.inf, month=12):
    assert len(triangles)
    for row in triangles.itertuples():
        day = pd.Timestamp(row.year, 1, 1) + pd.DateOffset(months=row.age) - pd.Timedelta(days=1)
        losses = ledger[ledger["loss_date"].dt.month <= month] if row.basis == "part years" else ledger
        assert row.value == approx(known_by(losses, day, cap)[row.measure].get(row.year, 0), abs=1e-3), row


def test_a_ledger_gives_triangles_of_counts_and_capped_amounts(tmp_path):
    """The experience is two years, and the triangles have all six."""
    tables = developed(renewal(tmp_path, INSURER, claims={"cap": 5000}, experience_years=2))
    assert len(tables["triangles"]) == 2 * 21
    assert_triangles(tables["triangles"], INSURER.ledger, cap=5000)


@pytest.mark.slow
def test_positions_give_the_triangles_of_their_ledger(tmp_path):
    review = renewal(tmp_path, INSURER, claims=POSITIONS | {"cap": 5000})
    INSURER.positions().sample(frac=1, random_state=0).to_csv(tmp_path / "claims.csv", index=False)
    assert_triangles(developed(review)["triangles"], INSURER.ledger, cap=5000)


@pytest.mark.slow
def test_an_earlier_year_sees_only_what_was_booked_by_then(tmp_path):
    keys = {"policies": {"valuation_date": "{year}-12-31"}, "effective": {"from": "{year+1}-07-01"}}
    review = renewal(tmp_path, INSURER, **keys)
    tables = developed(review, 2023)
    assert_triangles(tables["triangles"], INSURER.ledger)
    reported = pd.read_parquet(tmp_path / "output/motor/2023/by_year.parquet").query("step == 'reported'")
    assert list(reported["claim_amount"]) == approx(list(known_by(INSURER.ledger, "2023-12-31")["claim_amount"]))
    assert records_of(review, 2023)["trend"].figures["cost_date"] == "2025-07-01"


@pytest.mark.slow
def test_a_part_year_is_developed_on_the_same_part_of_earlier_years(tmp_path):
    insurer = simulate(policies=20_000, first_year=2021, valuation=date(2025, 6, 30))
    tables = developed(renewal(tmp_path, insurer))
    assert set(tables["triangles"].query("basis == 'whole years'")["age"]) == {18, 30, 42, 54}
    assert_triangles(tables["triangles"], insurer.ledger, month=6)
    counts = tables["factors"].query("measure == 'claim_count'").set_index("year")
    assert counts["ultimate"][2025] == approx(insurer.ultimates["count"][2025], rel=0.04)


def test_dates_of_report_develop_the_amounts_like_the_counts_and_say_so(tmp_path):
    review = renewal(tmp_path, INSURER, claims={"id": None, "booked": None, "reported": "reported", "amount": "amount"})
    INSURER.claims.to_csv(tmp_path / "claims.csv", index=False)  # Some were reported after the valuation date.
    tables = developed(review)
    assert_triangles(tables["triangles"], INSURER.ledger)
    factors = tables["factors"].pivot(index="year", columns="measure", values="selected")
    assert list(factors["claim_amount"]) == list(factors["claim_count"]) and factors["claim_count"][2025] > 1.03
    assert "Only the counts have a triangle" in records_of(review, 2025)["development"].findings[0].message


@pytest.mark.long
def test_each_peril_has_its_own_pattern(tmp_path):
    insurer = simulate(policies=10_000, first_year=2018, perils=True)
    perils = {name: {"where": f"peril = '{name}'"} for name in ("damage", "injury")}
    folder = run_steps(renewal(tmp_path, insurer, perils=perils), 2025, until="cells")
    for name in perils:
        triangles = pd.read_parquet(folder / f"perils/{name}/development/triangles.parquet")
        assert_triangles(triangles, insurer.ledger[insurer.ledger["peril"] == name])


def changed_ledger(folder, change, **keys):
    review = renewal(folder, INSURER, **keys)
    change(INSURER.ledger).to_csv(folder / "claims.csv", index=False)
    return review


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[rows["booked"] < "2025-09-01"], "is 2025-08-3., but the claims are valued at 2025-12-31"),
        (lambda rows: rows[rows["booked"].dt.year != 2023], "a gap: no date in 'booked' lies between 2022-12"),
        (lambda rows: rows.assign(booked="2025-12-31"), "cannot be developed"),
    ],
)
def test_a_ledger_that_cannot_show_the_development_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=f"adjustments.development.*{message}"):
        run_steps(changed_ledger(tmp_path, change), 2025, until="cells")


@pytest.mark.slow
def test_two_years_are_too_short_unless_the_tail_is_given(tmp_path):
    insurer = simulate(policies=3000, first_year=2024)
    with pytest.raises(InputError, match="too short a history.*`tail`"):
        run_steps(renewal(tmp_path, insurer), 2025, until="cells")
    tails = {"development": {"tail": {"claim_count": 1.01, "claim_amount": 1.08}}}
    factors = developed(renewal(tmp_path, insurer, adjustments=tails))["factors"].query("year == 2024")
    assert list(factors["chain_ladder"]) == [1.01, 1.08]


def test_a_booking_before_its_loss_is_named(tmp_path):
    review = changed_ledger(tmp_path, lambda rows: rows.assign(booked=rows["booked"] - pd.Timedelta(days=30)))
    assert "'booked' is before the loss" in finding(summed(review, 2025), "rejected_rows").message


@pytest.mark.slow
def test_a_missing_snapshot_is_left_out_and_said(tmp_path):
    review = renewal(tmp_path, INSURER, claims=POSITIONS)
    positions = INSURER.positions()
    positions[positions["valued"].dt.year != 2023].to_csv(tmp_path / "claims.csv", index=False)
    triangles = developed(review)["triangles"]
    assert not (triangles["year"] + triangles["age"] // 12 - 1 == 2023).any()
    assert_triangles(triangles, INSURER.ledger)
    assert "positions of 2023 are missing" in records_of(review, 2025)["development"].findings[0].message


def test_earlier_years_without_their_claims_are_no_history(tmp_path):
    review = changed_ledger(tmp_path, lambda rows: rows[rows["loss_date"] >= "2021-08-01"], experience_years=3)
    assert developed(review)["factors"]["year"].min() == 2022
    assert "2021 seems to lack claims" in records_of(review, 2025)["development"].notes[0]


def small_ledger(folder, files, **claims):
    (folder / "policies.csv").write_text("id,year,zone\na,2024,A\n", encoding="utf-8")
    for number, text in enumerate(files):
        (folder / f"claims{number}.csv").write_text(f"id,year,claim,day,amount\n{text}", encoding="utf-8")
    section = {"path": "claims*.csv", "key": "id", "year": "year", "id": "claim", "amount": "amount", **claims}
    policies = {"path": "policies.csv", "exposure": 1, "year": "year"}
    return summed(write_review(folder, policies=policies, claims=section, factors=["zone"]))


def test_without_dates_the_last_file_has_the_position(tmp_path):
    result = small_ledger(tmp_path, ["a,2024,1,,100\na,2024,2,,50\n", "a,2024,1,,130\n"], rows="positions")
    assert (result.cells["claim_count"].sum(), result.cells["claim_amount"].sum()) == (2, 180)
    assert finding(result, "repeated_claims").passed


def test_two_positions_of_one_day_are_warned_of(tmp_path):
    rows = "a,2024,1,2024-12-31,100\na,2024,1,2024-12-31,40\n"
    result = small_ledger(tmp_path, [rows], rows="positions", booked="day")
    assert result.cells["claim_amount"].sum() == 40
    assert "1 rows of 100 were left out" in finding(result, "repeated_claims").message


@pytest.mark.long
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(0, 500), st.integers(0, 900)), min_size=1, max_size=12))
def test_a_position_is_the_sum_of_the_movements_so_far(tmp_path_factory, movements):
    ledger = pd.DataFrame([(9, 0, 10), *movements], columns=["claim", "day", "amount"])
    ledger = ledger.groupby(["claim", "day"], as_index=False).sum()
    ledger["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(ledger["day"], "D")
    known = ledger[ledger["day"].dt.year == 2024]
    positions = ledger.assign(amount=ledger.groupby("claim")["amount"].cumsum())
    for kind, rows in (("movements", ledger), ("positions", positions)):
        text = "".join(f"a,2024,{row.claim},{row.day:%Y-%m-%d},{row.amount}\n" for row in rows.iloc[::-1].itertuples())
        cells = small_ledger(tmp_path_factory.mktemp(kind), [text], rows=kind, booked="day").cells
        assert list(cells[["claim_count", "claim_amount"]].sum()) == [known["claim"].nunique(), known["amount"].sum()]


def restated_after_first_position():
    """Each claim's positions, with `is_moved` on the later ones of every fifth claim."""
    positions = INSURER.positions()
    is_fifth = positions["claim"].str[1:].astype(int) % 5 == 0
    return positions.assign(is_moved=(is_fifth & (positions.groupby("claim").cumcount() > 0)).astype(int))


def assert_positions(triangles, positions):
    """`positions` has those that count. A claim stays at its latest until the next, whether that counts or not."""
    for row in triangles.itertuples():
        known = positions[positions["valued"].dt.year < row.year + row.age // 12]
        latest = known[known["loss_date"].dt.year == row.year].groupby("claim").last().query("counts")
        assert row.value == approx(len(latest) if row.measure == "claim_count" else latest["incurred"].sum()), row


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("by_peril", [False, True])
def test_a_claim_that_is_restated_out_of_the_filter_or_the_peril_leaves_the_triangle(tmp_path, by_peril):
    perils = {"perils": {"kept": {"where": "is_moved = 0"}, "moved": {"where": "is_moved = 1"}}} if by_peril else {}
    claims = POSITIONS | ({} if by_peril else {"where": "is_moved = 0"})
    review = renewal(tmp_path, INSURER, claims=claims, adjustments={"development": {"tail": 1}}, **perils)
    positions = restated_after_first_position()
    positions.to_csv(tmp_path / "claims.csv", index=False)
    place = "perils/kept/" if by_peril else ""
    folder = run_steps(review, 2025, until=f"{place}development") / place
    assert_positions(
        pd.read_parquet(folder / "development/triangles.parquet"), positions.eval("counts = is_moved == 0")
    )
    reported = pd.read_parquet(folder / "development/factors.parquet").query("measure == 'claim_count'")["reported"]
    assert reported.sum() == (positions.groupby("claim")["is_moved"].last() == 0).sum()


def test_a_filter_that_cuts_off_the_last_snapshot_keeps_the_one_before(tmp_path):
    claims = POSITIONS | {"where": "is_draft = 0"}
    review = renewal(tmp_path, INSURER, claims=claims, adjustments={}, experience_years=6)
    positions = INSURER.positions().assign(is_draft=lambda rows: (rows["valued"].dt.year == 2025).astype(int))
    positions.to_csv(tmp_path / "claims.csv", index=False)
    cells = pd.read_parquet(run_steps(review, 2025, until="sums") / "sums/cells.parquet")
    assert cells["claim_count"].sum() == positions.query("is_draft == 0")["claim"].nunique()


@pytest.mark.slow
def test_the_history_ends_at_a_year_whose_claims_lack_their_policies(tmp_path):
    review = renewal(tmp_path, INSURER, experience_years=3)
    ledger = INSURER.ledger
    is_lost = (ledger["loss_date"].dt.year <= 2021) & (ledger["claim"].str[1:].astype(int) % 5 == 0)
    ledger.assign(policy=ledger["policy"].mask(is_lost, "old")).to_csv(tmp_path / "claims.csv", index=False)
    assert developed(review)["factors"]["year"].min() == 2022
    assert any("claims of 2021 cannot be read or have no policy" in n for n in records_of(review, 2025)["cells"].notes)


@pytest.mark.slow
def test_a_selected_factor_also_develops_the_excess(tmp_path):
    selected = dict.fromkeys(range(2020, 2026), 1.0)
    adjustments = {"development": {"selected": selected}}
    review = renewal(tmp_path, INSURER, claims={"cap": 5000}, adjustments=adjustments, experience_years=6)
    cells = pd.read_parquet(run_steps(review, 2025, until="cells") / "cells.parquet")
    assert cells["claim_amount"].sum() == approx(known_by(INSURER.ledger, INSURER.valuation)["claim_amount"].sum())


def test_half_a_year_is_no_jump_in_volume(tmp_path):
    review = renewal(tmp_path, simulate(policies=3000, first_year=2020, valuation=date(2025, 6, 30)))
    run_steps(review, 2025, until="sums")
    findings = records_of(review, 2025)["sums"].data["findings"]
    assert [found["passed"] for found in findings if found["name"] == "volume_by_year"] == [True]
