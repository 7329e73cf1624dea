"""Development, trend and on-levelling in a review, against closed forms and the simulated insurer's truth."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_models.trend import Line
from tariff_pipeline import InputError, compare_tariffs, load_review, load_tariff, rate_frame, run_review
from tariff_pipeline.demo.insurer import simulate
from tariff_pipeline.steps.projection.trend_selection import uncapped_line
from tests.pipeline.helpers import COLUMNS, motor, records_of, run_steps, write_review
from tests.pipeline.renewals import LEDGER, LOADINGS, renewal, true_change
from tests.shared import ROOT

YEARS = np.arange(2020, 2025)
JULY_2025 = {"from": "2025-07-01"}  # The average date of loss is a year later.
YEARS_CARRIED = 2026.5 - (YEARS + 0.5)


def table(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


def exact_book(folder, frequency=0.0, severity=0.05, reported=1.0, **keys):
    """No chance at all. The dear zone grows, which is no trend. `reported` is the known share of each year's cost."""
    zones = []
    for zone, level, exposure in (("A", 1.0, 1e7), ("B", 2.0, 2e6 * (YEARS - 2019))):
        claims = 0.1 * level * exposure * (1 + frequency) ** (YEARS - 2024)
        amount = claims * 1000 * (1 + severity) ** (YEARS - 2024) * reported
        sums = {"exposure": exposure, "claims": claims, "amount": amount, "premium": 150 * level * exposure}
        zones.append(pd.DataFrame({"year": YEARS, "zone": zone, **sums}))
    pd.concat(zones).to_csv(folder / "policies.csv", index=False)
    policies = {"path": "policies.csv", **COLUMNS, "year": "year", "premium": "premium"}
    return write_review(folder, **{"policies": policies, "factors": {"zone": {"base": "A"}}} | keys)


def base_rate(review):
    return table(run_steps(review, until="selection"), "selection/summary")["base_rate"][0]


def first_line(review, year=2024):
    run_steps(review, year, until="impact")
    return records_of(review, year)["impact"].data["answers"]["Rate level"]


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize(
    ("trend", "effective", "years"),
    [
        ("auto", JULY_2025, YEARS_CARRIED[-1]),
        ({"frequency": -0.02, "severity": 0.05}, JULY_2025 | {"term": 6}, YEARS_CARRIED[-1] - 0.25),
        ({"claim_amount": 0.98 * 1.05 - 1}, JULY_2025 | {"months": 24}, YEARS_CARRIED[-1] + 0.5),
        ({"frequency": "auto", "severity": "auto", "years_ahead": 3}, None, 3),
    ],
)
def test_the_rate_is_that_of_the_average_date_of_loss(tmp_path, trend, effective, years):
    review = exact_book(tmp_path, frequency=-0.02, adjustments={"trend": trend}, effective=effective)
    assert base_rate(review) == approx(100 * (0.98 * 1.05) ** years, rel=2e-4)


def test_a_price_index_goes_on_at_the_rate_that_is_given(tmp_path):
    prices = np.array([100, 101, 110, 118, 120])
    pd.DataFrame({"year": YEARS, "cpi": prices}).to_csv(tmp_path / "prices.csv", index=False)
    trend = {"trend": {"index": "prices.csv", "severity": 0.02}}
    review = exact_book(tmp_path, severity=0.0, reported=prices / 120, adjustments=trend, effective=JULY_2025)
    assert base_rate(review) == approx(100 * 1.02 ** YEARS_CARRIED[-1])
    pd.DataFrame({"year": YEARS[2:], "cpi": prices[2:]}).to_csv(tmp_path / "prices.csv", index=False)
    assert "trend" not in records_of(review) and "sums" in records_of(review)
    with pytest.raises(InputError, match="The index runs from 2022"):
        base_rate(review)


def test_an_index_that_carries_one_year_nowhere_changes_nothing(tmp_path):
    pd.DataFrame({"year": YEARS, "cpi": 100 * 1.04 ** np.arange(5)}).round(2).to_csv(tmp_path / "cpi.csv", index=False)
    review = exact_book(tmp_path, experience_years=1, adjustments={"trend": {"index": "cpi.csv", "years_ahead": 0}})
    assert list(table(run_steps(review, until="cells"), "trend/factors")["claim_amount_factor"]) == [1]


PATTERN = np.array([0.5, 0.8, 0.95, 1, 1])


def book_with_triangle(folder, **development):
    review = exact_book(
        folder, severity=0.0, reported=PATTERN[::-1], adjustments={"development": {"triangle": "t.csv", **development}}
    )
    ultimates = pd.read_csv(folder / "policies.csv").groupby("year")["claims"].sum() * 1000
    triangle = pd.DataFrame(np.outer(ultimates, PATTERN), ultimates.index, [12, 24, 36, 48, 60])
    triangle.where(YEARS[:, None] + np.arange(5) <= 2024).round(2).to_csv(folder / "t.csv")
    return review


def test_a_triangle_in_a_file_develops_the_claims_and_is_in_the_manifest(tmp_path):
    folder = run_steps(book_with_triangle(tmp_path, tail=1.1))
    assert list(table(folder, "development/factors")["selected"]) == approx(list(1.1 / PATTERN[::-1]))
    manifest = load_tariff(folder).manifest
    assert [file["table"] for file in manifest["inputs"]] == ["policies", "triangle"]
    assert manifest["cost_level"]["developed"] and manifest["cost_level"]["date"] is None


def test_selected_factors_overrule_the_estimates(tmp_path):
    folder = run_steps(book_with_triangle(tmp_path, tail=1, selected={2024: 1.9, "24-36": 1.3}), until="cells")
    factors = table(folder, "development/factors").set_index("year")
    assert list(factors["selected"][-3:]) == approx([1 / 0.95, 1.3 / 0.95, 1.9])
    assert factors["estimated"][2024] == approx(1.6 * 1.3 / 0.95)
    with pytest.raises(InputError, match="the step 18-30, but the ages are 12"):
        run_steps(book_with_triangle(tmp_path, selected={"18-30": 1.3}), until="cells")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"adjustments": {"trend": "auto"}, "controls": {"year": "latest"}}, "controls.year.*both allow"),
        ({"adjustments": {"trend": {"severity": 0.03, "claim_amount": 0.03}}}, "count the trend twice"),
        ({"adjustments": {"trend": {"severity": "auto", "index": "a.csv"}}}, "count inflation twice"),
        ({"adjustments": {"trend": {"years_ahead": 2}}, "effective": JULY_2025}, "`effective` already says"),
        ({"adjustments": {"development": "auto"}}, "Nothing shows how these claims develop"),
        ({"adjustments": {"development": {"claim_amount": {2024: 1.2}, "tail": 1.1}}}, "overrules an estimate"),
        ({"adjustments": {"on_level": {"changes": {"2024-01-01": 8}}}}, "on_level.changes.2024-01-01"),
        ({"adjustments": {"trend": {"severity": 5}}}, "trend.severity"),
        ({"effective": {"from": "July"}}, "effective.from.*Give a date"),
    ],
)
def test_settings_that_cannot_be_right_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load_review(exact_book(tmp_path, **keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"factors": {"zone": {}, "generation": {"column": "year"}}}, "'generation' changes only with the year"),
        ({"effective": {"from": "2021-01-01"}}, "lies before the experience"),
        ({"adjustments": {"on_level": "rerate"}}, "There is no previous tariff"),
    ],
)
def test_what_the_data_cannot_serve_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        run_steps(exact_book(tmp_path, **{"adjustments": {"trend": "auto"}} | keys), until="cells")


def test_one_year_has_no_trend(tmp_path):
    with pytest.raises(InputError, match="only the year 2020, which is too short"):
        run_steps(exact_book(tmp_path, adjustments={"trend": "auto"}), 2020, until="cells")


def test_a_weak_trend_is_pulled_to_the_expected_one_and_says_so(tmp_path):
    insurer = simulate(policies=300, first_year=2024)
    review = renewal(tmp_path, insurer, adjustments={"trend": {"expected": 0.2}})
    alternatives = table(run_steps(review, 2025, until="cells"), "trend/alternatives").set_index(["measure", "basis"])
    own, selected = (alternatives.loc["severity", basis] for basis in ("all years", "selected"))
    assert selected["credibility"] < 0.5
    assert np.log1p(selected["trend"]) == approx(
        np.log(1.2) + selected["credibility"] * np.log((1 + own["trend"]) / 1.2)
    )
    assert "goes to the expected +20.0%" in records_of(review, 2025)["trend"].findings[0].message


@pytest.mark.slow
def test_dated_premium_is_brought_on_level_policy_by_policy(tmp_path):
    insurer = simulate(policies=2000, first_year=2020)
    review = renewal(tmp_path, insurer, experience_years=6)
    folder = run_steps(review, 2025, until="impact")
    book = insurer.policies
    earned_days = (book["end"].clip(upper=pd.Timestamp("2025-12-31")) - book["start"]).dt.days + 1
    later = [np.where(book["start"] < pd.Timestamp(day), 1 + rise, 1) for day, rise in insurer.rate_changes.items()]
    on_level = book["premium"] * np.prod(later, axis=0) * earned_days / ((book["end"] - book["start"]).dt.days + 1)
    assert table(folder, "rate_level/summary")["premium"][0] == approx(on_level.sum())
    assert records_of(review, 2025)["on_level"].findings[0].passed
    paid = table(folder, "impact/policies")["current_premium"].sum()
    assert paid == approx(table(folder, "on_level/factors")["premium_on_level"].iloc[-1])


def test_premium_by_year_is_brought_on_level_by_the_parallelogram(tmp_path):
    """An eighth of 2023 is earned at the rates of its July, and seven eighths of 2024."""
    review = exact_book(tmp_path, adjustments={"on_level": {"changes": {date(2023, 7, 1): 0.1}}})
    factors = table(run_steps(review, until="cells"), "on_level/factors")["factor"]
    assert list(factors) == approx([1.1, 1.1, 1.1, 1.1 / (1 + 0.1 / 8), 1.1 / (1 + 0.1 * 7 / 8)])
    assert "not at one rate level" in records_of(review)["on_level"].findings[0].message


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("has_perils", [False, True])
def test_rerating_prices_every_row_by_the_tariff_in_force(tmp_path, has_perils):
    insurer = simulate(policies=3000, first_year=2020, perils=has_perils)
    keys = {
        "policies": {"valuation_date": "{year}-12-31"},
        "selection": {"loadings": LOADINGS | {"fixed_expense": 20}},
        "perils": {name: {"where": f"peril = '{name}'"} for name in ("damage", "injury") if has_perils},
    }
    previous = run_steps(renewal(tmp_path, insurer, adjustments={}, **keys), 2024)
    keys["factors"] = {"region": {}, "fuel": {}}  # The tariff in force has other factors.
    folder = run_steps(renewal(tmp_path, insurer, adjustments={"on_level": "rerate"}, **keys), 2025, until="impact")
    book = insurer.policies
    days = (book["end"].clip(upper="2025-12-31") - book["start"].clip(lower="2025-01-01")).dt.days + 1
    expected = rate_frame(previous, book) @ days.clip(lower=0) / 365
    assert table(folder, "rate_level/years")["premium_on_level"].iloc[-1] == approx(expected)


def test_rates_without_loadings_are_no_premiums_to_rerate_by(tmp_path):
    run_steps(exact_book(tmp_path), 2023)
    with pytest.raises(InputError, match="has no loadings"):
        run_steps(exact_book(tmp_path, adjustments={"on_level": "rerate"}), until="cells")


@pytest.mark.slow
def test_an_old_review_file_says_that_it_is_at_past_costs(tmp_path):
    assert first_line(exact_book(tmp_path)).startswith("The figures are at past cost levels, because the claims are")
    assert "immature" not in first_line(exact_book(tmp_path))
    assert "2024 look immature: they are about 30% below" in first_line(
        exact_book(tmp_path, reported=[1, 1, 1, 0.9, 0.7])
    )


@pytest.mark.slow
def test_a_ledger_that_is_not_developed_says_by_how_much(tmp_path):
    insurer = simulate(policies=10_000, first_year=2020)
    said = first_line(renewal(tmp_path, insurer, adjustments={"trend": "auto"}), 2025)
    ledger = insurer.ledger[insurer.ledger["loss_date"].dt.year == 2025]
    shortfall = 1 - ledger[LEDGER["amount"]].to_numpy().sum() / insurer.ultimates["amount"][2025]
    assert "No development to ultimate is applied" in said
    assert float(said.split("are still about ")[1].split("%")[0]) == approx(100 * shortfall, abs=5)


@pytest.mark.long
def test_the_indication_finds_the_true_change_and_the_manifest_its_period(tmp_path):
    insurer = simulate(policies=20_000)
    folder = run_steps(renewal(tmp_path, insurer, claims={"cap": 20_000}), 2025)
    summary, walk = table(folder, "rate_level/summary").iloc[0], table(folder, "rate_level/walk")
    assert summary["indicated_change_lower"] < true_change(insurer) < summary["indicated_change_upper"]
    assert walk["loss_ratio"].iloc[-1] / 0.75 - 1 == approx(summary["indicated_change"])
    manifest = load_tariff(folder).manifest
    assert manifest["effective"] == {"start": "2026-07-01", "end": "2027-06-30", "term": 12}
    assert manifest["cost_level"]["date"] == "2027-07-01"
    assert manifest["cost_level"]["severity_trend"] == approx(insurer.inflation, abs=0.015)


@pytest.mark.long
def test_a_change_of_trend_reads_no_row_again(tmp_path):
    insurer = simulate(policies=2000, first_year=2020, perils=True)
    perils = {name: {"where": f"peril = '{name}'"} for name in ("damage", "injury")}
    for trend in ("auto", {"frequency": 0, "severity": 0.04}):
        adjustments = {"development": {"tail": {"claim_count": 1, "claim_amount": 1}}, "trend": trend}
        outcome = run_review(renewal(tmp_path, insurer, perils=perils, adjustments=adjustments), select=["cells"])
    assert {step.rpartition("/")[2] for step in outcome.ran} == {"trend", "cells"}


@pytest.mark.slow
def test_a_trend_can_be_added_to_a_finished_review_and_taken_away_again(tmp_path):
    for keys in ({}, {"adjustments": {"trend": "auto"}, "effective": JULY_2025}, {}):
        folder = run_steps(motor(tmp_path, **keys), until="impact")
        assert (folder / "rate_level/trends.parquet").exists()


def test_the_new_keys_are_no_change_of_settings_against_an_earlier_release(tmp_path):
    old = ROOT / "tests/fixtures/format_2"
    for name in ("review.yaml", "policies.csv"):
        (tmp_path / name).write_bytes((old / name).read_bytes())
    assert compare_tariffs(old / "tariff", run_steps(tmp_path / "review.yaml")).settings == []


def warning(review, step):
    return " ".join(finding.message for finding in records_of(review)[step].findings if not finding.passed)


def test_undeveloped_years_are_no_trend(tmp_path):
    known = np.array([1, 1, 1, 0.9, 0.7])
    review = exact_book(tmp_path, reported=known, adjustments={"trend": "auto"}, effective=JULY_2025)
    assert base_rate(review) == approx(100 * 1.05**2 * known.mean(), rel=1e-3)
    assert "measured without 2023, 2024" in warning(review, "trend")


def test_typed_development_keeps_the_trend_to_its_years(tmp_path):
    known = np.array([0.9, 0.9, 0.9, 0.8, 0.6])
    development = {
        "claim_amount": {int(year): float(1 / share) for year, share in zip(YEARS[2:], known[2:], strict=True)}
    }
    adjustments = {"trend": "auto", "development": development}
    review = exact_book(tmp_path, reported=known, adjustments=adjustments, effective=JULY_2025, experience_years=3)
    assert base_rate(review) == approx(100 * 1.05**2, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frequency": 0.2}, "far from the expected"),
        ({"experience_years": 2, "development": {"claim_amount": {2024: 1.0}}}, "rests on only two years"),
    ],
)
def test_a_doubtful_trend_is_warned_of(tmp_path, keys, words):
    adjustments = {"trend": "auto"} | ({"development": keys["development"]} if "development" in keys else {})
    others = {key: value for key, value in keys.items() if key != "development"}
    review = exact_book(tmp_path, adjustments=adjustments, effective=JULY_2025, **others)
    run_steps(review, until="trend")
    assert words in warning(review, "trend")


def test_a_trend_of_loss_ratios_warns_of_premium_that_is_not_on_level(tmp_path):
    columns = {"year": "year", "premium": "premium", "claim_count": "claims", "claim_amount": "amount"}
    policies = {"path": "policies.csv", **columns}
    review = exact_book(tmp_path, target="loss_ratio", policies=policies, adjustments={"trend": "auto"})
    run_steps(review, until="trend")
    assert "count as a trend in frequency" in warning(review, "trend")


def test_perils_are_trended_without_a_triangle(tmp_path):
    policies = {"path": "policies.csv", "exposure": "exposure", "year": "year"}
    perils = {name: {"claim_count": f"{name}s", "claim_amount": name} for name in ("fire", "theft")}
    review = exact_book(tmp_path, policies=policies, perils=perils, adjustments={"trend": "auto"}, effective=JULY_2025)
    book = pd.read_csv(tmp_path / "policies.csv")
    book = book.assign(fires=book["claims"], fire=book["amount"], thefts=book["claims"], theft=book["amount"] / 2)
    book.to_csv(tmp_path / "policies.csv", index=False)
    folder = run_steps(review, until="selection")
    assert table(folder, "perils/fire/selection/summary")["base_rate"][0] == approx(100 * 1.05**2, rel=1e-3)


def test_a_refund_is_on_the_level_of_its_policy_and_later_changes_are_left_out(tmp_path):
    sold = pd.DataFrame({"policy": range(100), "zone": ["A", "B"] * 50, "start": "2024-01-01", "end": "2024-12-31"})
    sold = sold.assign(premium=366.0, claims=1, amount=300)
    refunds = sold.head(50).assign(start="2024-07-01", premium=-184.0, claims=0, amount=0)
    pd.concat([sold, refunds]).to_csv(tmp_path / "policies.csv", index=False)
    columns = {"key": "policy", "start": "start", "end": "end", "claim_count": "claims", "claim_amount": "amount"}
    review = write_review(
        tmp_path,
        policies={"path": "policies.csv", "premium": "premium", "transactions": True, **columns},
        factors={"zone": {}},
        effective=JULY_2025,
        adjustments={"on_level": {"changes": {date(2024, 4, 1): 0.2, date(2025, 10, 1): 0.5}}},
    )
    assert table(run_steps(review, until="cells"), "cells")["premium"].sum() == approx((36_600 - 50 * 184) * 1.2)
    assert "from 2025-10-01 on are left out" in records_of(review)["on_level"].notes[0]


def test_last_years_effective_date_is_warned_of(tmp_path):
    review = exact_book(tmp_path, adjustments={"trend": "auto"}, effective={"from": "2024-07-01"})
    run_steps(review, until="trend")
    assert "starts on 2024-07-01, which is past" in warning(review, "trend")


def test_under_a_cap_only_the_severity_and_its_error_are_scaled_up():
    """Half of the capped cost is at the cap, so 10% of inflation shows as 5%. A frequency shows in full."""
    capped = Line(slope=-0.03 + 0.5 * 0.1, margin=0.02, weights=np.array([-1.0, 1.0]))
    line = uncapped_line(capped, elasticity=0.5, of_frequency=-0.03)
    assert (line.slope, line.margin, *line.weights) == approx((0.1, 0.04, -2, 2))
