"""What a review says about its own precision."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import CheckError, load_tariff
from tariff_pipeline.steps.models import methods
from tests.pipeline.helpers import COLUMNS, FACTORS, finding, motor, policies, run_steps, summed, write_review
from tests.shared import shared

DATED = {"path": "policies.csv", "claim_count": "claims", "start": "start", "end": "end"}


def table(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


def test_developed_counts_count_as_the_claims_observed(tmp_path):
    frame = pd.DataFrame({"year": 2024, "zone": ["A", "B"], "exposure": 5000, "claims": 250, "amount": 0, "premium": 0})
    keys = {"factors": ["zone"], "target": "frequency", "adjustments": {"development": {"claim_count": {2024: 1.6}}}}
    folder = run_steps(motor(tmp_path, frame, **keys))
    assert table(folder, "adequacy/summary")["claims"][0] == approx(500)
    assert table(folder, "models/marginal_totals/parameters")["log_std_error"].max() == approx((2 / 250) ** 0.5)
    with pytest.raises(CheckError, match="500 claims are too few"):
        run_steps(motor(tmp_path, frame, adequacy={"on_failure": "stop"}, **keys))


def test_the_verdict_leads_with_the_share_that_is_precise_for_the_target(tmp_path):
    # 346 claims rate a frequency within 10%; with exponential sizes, a pure premium needs twice as many.
    random, claims = np.random.default_rng(0), {"A": 900, "B": 550, "C": 50}
    frame = pd.concat(
        pd.DataFrame({"zone": zone, "claims": np.arange(10 * n) % 10 == 0}) for zone, n in claims.items()
    ).astype({"claims": int})
    frame = frame.assign(
        year=2024, exposure=1, premium=1, amount=frame["claims"] * random.exponential(1000, len(frame))
    )
    summary = table(run_steps(motor(tmp_path, frame, factors=["zone"]), until="adequacy"), "adequacy/summary").iloc[0]
    assert summary[["precise_exposure_share", "target_precise_exposure_share"]].tolist() == approx([1450 / 1500, 0.6])
    assert (
        summary["verdict"].startswith("For 60.0% of the exposure, there are enough claims to estimate the pure premium")
        and "Schmitter" in summary["verdict"]
    )


def test_a_heavy_tail_is_named_with_a_cap_to_try(tmp_path):
    frame = policies()
    assert finding(summed(motor(tmp_path, frame)), "large_claims").passed
    frame.loc[frame.index[frame["claims"] == 1][0], "amount"] = 250_000
    assert "heavy tail: the largest, 250,000" in finding(summed(motor(tmp_path, frame)), "large_claims").message
    section = {"path": "policies.csv", **COLUMNS, "cap": 5000}
    assert finding(summed(motor(tmp_path, frame, policies=section)), "large_claims").passed


def test_the_australian_panel_is_seen_to_be_overdispersed(tmp_path):
    section = {"path": str(shared("data/australian_panel.csv.gz")), "exposure": 1, "claim_count": "ClaimNb"}
    section |= {"key": "IDpol", "year": "year", "derive": {"year": "Period + 2021"}}
    folder = run_steps(write_review(tmp_path, policies=section, target="frequency", factors=["DrivAge", "VehValue"]))
    assert (
        table(folder, "adequacy/summary")["dispersion"][0] > 8
    )  # The variance of a policy's total is 8.5 times its mean.
    assert "quasi-Poisson" in table(folder, "models/marginal_totals/summary")["interval_method"][0]


@pytest.mark.parametrize("years", [1, 4])
def test_an_interaction_is_not_taken_for_chance(tmp_path, years):
    book, random = policies(rows=20_000), np.random.default_rng(0)
    book["year"] = 2024 - random.integers(years, size=len(book))
    book["claims"] = random.poisson(0.2 * book["exposure"] * np.where(book.eval("age < 30 and zone == 'East'"), 6, 1))
    book["amount"] = 1000 * book["claims"]
    folder = run_steps(motor(tmp_path, book, factors={"zone": {}, "age": {"bands": [30, 55]}}), until="selection")
    adequacy, level = table(folder, "adequacy/summary").iloc[0], table(folder, "rate_level/summary").iloc[0]
    assert adequacy["dispersion"] == 1 and adequacy["dispersion_about_fit"] > 20
    assert np.log(level["loss_ratio_upper"] / level["loss_ratio"]) == approx(
        1.96 / book["claims"].sum() ** 0.5, rel=1e-3
    )
    if years > 1:  # The standard error of a Poisson slope is 1 / sqrt(claims * variance of the years).
        trend = table(folder, "rate_level/trends").iloc[0]
        assert trend["upper"] - trend["trend"] < 2 * 1.96 / (book["claims"].sum() * book["year"].var()) ** 0.5


def dated(seed, rows=4000):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("2023-01-01") + pd.to_timedelta(random.integers(365, size=rows), "D")
    frame = pd.DataFrame(
        {"start": start, "end": start + pd.Timedelta(days=364), "noise": random.integers(15, size=rows)}
    )
    return frame.assign(one="x", claims=random.poisson(0.2, rows), amount=0)


@pytest.mark.slow
def test_whole_policies_are_held_out_and_best_prefers_a_flat_rate_to_noise(tmp_path):
    models = {name: {"method": "marginal_totals", "factors": [name]} for name in ("noise", "one")}
    keys = {"policies": DATED, "factors": ["noise", "one"], "target": "frequency", "publish": {"model": "best"}}
    for seed in range(4):
        folder = run_steps(motor(tmp_path / str(seed), dated(seed), models=models, **keys))
        claims = table(folder, "folds").groupby(["fold", "noise"])["claim_count"].sum()
        assert claims.to_numpy() == approx(claims.round().to_numpy())
        assert load_tariff(folder).manifest["model"] == "one"


def test_a_search_does_not_see_the_held_out_year(tmp_path, monkeypatch):
    seen, search = [], methods.models.search_grm

    def spy(cells, family, *arguments, **options):
        seen.append((round(cells.weight.sum()), family))
        return search(cells, family, *arguments, **options)

    monkeypatch.setattr(methods.models, "search_grm", spy)
    run_steps(motor(tmp_path, target="frequency", models={"m": {"method": "grm"}}), until="models/m")
    assert (round(policies().query("year < 2024")["exposure"].sum()), None) in seen


@pytest.mark.parametrize("years", [1, 3])
def test_the_gain_is_the_same_in_a_review_with_more_factors(tmp_path, years):
    keys = {
        "target": "frequency",
        "policies": {"path": "policies.csv", **COLUMNS, "year": "year", "key": "policy"},
        "experience_years": years,
        "models": {"m": {"method": "marginal_totals", "factors": ["zone"]}},
    }
    book = policies().reset_index(names="policy")
    few, many = (
        table(run_steps(motor(tmp_path, book, factors=factors, **keys), until="comparison"), "comparison")
        for factors in (["zone"], FACTORS)
    )
    assert few["holdout_gain"][0] == approx(many["holdout_gain"][0])


def test_a_difference_has_the_standard_error_of_its_poisson_counts(tmp_path):
    frame = policies(rows=40_000)
    models = {
        name: {"method": "marginal_totals", "factors": factors}
        for name, factors in {"a": ["zone"], "b": ["zone", "age"]}.items()
    }
    factors = FACTORS | {"exact": {"column": "exposure", "bands": "auto"}}
    folder = run_steps(motor(tmp_path, frame, target="frequency", factors=factors, models=models), until="comparison")
    held = frame.query("year == 2024").assign(
        age=lambda t: np.array(["<30", "30-<55", "55+"])[np.digitize(t["age"], [30, 55])]
    )
    a, b = (held.merge(table(folder, f"models/{name}/fitted"), "left")["fitted"] for name in "ab")
    error = 2 * np.sqrt(np.log(a / b) ** 2 @ (b * held["exposure"].to_numpy())) / held["exposure"].sum()
    comparison = table(folder, "comparison").set_index("model")
    assert comparison["holdout_gain_std_error"]["a"] == approx(error, rel=0.1)
    assert comparison["holdout_gain_behind"]["a"] == approx(comparison["holdout_gain"].diff()["b"])
