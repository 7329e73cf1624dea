"""Smoothed and shrunk tariffs, from files to rated quotes."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_models import mean_deviance
from tariff_pipeline import InputError, compare_tariffs, load_tariff, rate_file, rate_frame
from tests.pipeline.helpers import COLUMNS, run_steps, summed, write_review
from tests.shared import shared

FACTORS = {
    "age": {"bands": "auto", "base": 40},
    "price": {"bands": "auto"},
    "make": {},
    "model": {"within": "make"},
    "town": {"location": ["long", "lat"]},
    "colour": {},
}
GAM = {"gam": {"method": "gam"}}


def policies(seed=0, rows=16_000):
    random = np.random.default_rng(seed)
    model, town = random.integers(40, size=rows), random.integers(25, size=rows)
    frame = pd.DataFrame(
        {
            "year": random.integers(2022, 2025, rows),
            "age": random.integers(18, 60, rows),
            "price": random.lognormal(9.5, 0.5, rows).round(2),
            "make": [f"make {n % 4}" for n in model],
            "model": [f"model {n}" for n in model],
            "town": town,
            "long": 4 + town % 5 / 4,
            "lat": 50 + town // 5 / 4,
            "colour": np.array(["red", "blue"])[np.arange(rows) % 2],
            "exposure": random.uniform(0.2, 1, rows).round(3),
        }
    )
    young = np.exp(-(frame["age"] - 18) / 10)
    logs = 0.6 * young + 0.2 * (model % 4) + 0.3 * np.sin(model) + 0.6 * (frame["long"] - 4.5)
    logs += (0.2 + 1.2 * young) * np.log(frame["price"] / 13_000)
    frame["claims"] = random.poisson(0.3 * np.exp(logs) * frame["exposure"])
    frame["amount"] = random.gamma(3.0 * frame["claims"], 200 + 40 * (model % 4)).round(2)
    return frame


def review(folder, frame, **keys):
    frame.to_csv(folder / "policies.csv", index=False)
    section = {"path": "policies.csv", **COLUMNS, "year": "year"}
    return write_review(
        folder, **{"policies": section, "target": "frequency", "factors": FACTORS, "models": GAM} | keys
    )


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    frame = policies()
    models = GAM | {"few": {"method": "bailey_simon", "factors": ["age", "make"]}}
    return run_steps(review(tmp_path_factory.mktemp("gam"), frame, models=models), until="report"), frame


def test_raw_policies_are_rated_in_balance_and_the_evidence_is_written(published):
    folder, frame = published
    assert rate_frame(folder, frame) @ frame["exposure"] == approx(frame["claims"].sum())
    worth = pd.read_parquet(folder / "models/gam/factors.parquet")
    assert list(worth.columns[:6]) == ["factor", "with", "kept", "evidence", "degrees_of_freedom", "spread"]
    kept = set(map(tuple, worth.query("kept")[["factor", "with"]].fillna("").to_numpy()))
    assert kept == {("age", "price"), *((name, "") for name in FACTORS if name != "colour")}
    assert "are allowed for:\n  colour" in (folder / "report.html").read_text(encoding="utf-8")
    assert rate_frame(folder, frame.drop(columns="colour")).equals(rate_frame(folder, frame))
    assert load_tariff(folder).tariff.factor("age").base == "40-<41"


def test_a_papers_method_takes_its_own_factors_in_thick_classes(published):
    comparison = pd.read_parquet(published[0] / "comparison.parquet").set_index("model")
    assert comparison.loc["few", "balance"] == approx(1, abs=0.03)
    assert 0 < comparison.loc["few", "holdout_gain"] < comparison.loc["gam", "holdout_gain"]
    assert set(pd.read_parquet(published[0] / "models/few/classes.parquet")["factor"]) == {"age", "make"}


def test_a_new_model_is_rated_by_its_make(published):
    folder, frame = published
    latest = frame[frame["year"] == 2024]
    quotes = latest.iloc[[0, 0, 0]].assign(make=["make 0", "make 3", "make 9"], model="new")
    with pytest.raises(InputError, match="--unseen average"):
        rate_frame(folder, quotes)
    rates = rate_frame(folder, quotes, unseen="average").to_numpy()
    same = latest.assign(**{name: quotes[name].iloc[0] for name in ("age", "price", "town")})
    for rate, make in zip(rates, ["make 0", "make 3"], strict=False):
        of_make = same[same["make"] == make]
        assert rate == approx(np.average(rate_frame(folder, of_make), weights=of_make["exposure"]))
    assert rates[0] < rates[2] < rates[1]


@pytest.mark.long
def test_bands_carry_over_and_changes_are_capped_for_every_risk(tmp_path):
    frame = policies()
    first = run_steps(review(tmp_path, frame[frame["year"] < 2024]), 2023)
    second = run_steps(review(tmp_path, frame, selection={"max_change": 0.03}), 2024)
    assert load_tariff(first).codings == load_tariff(second).codings
    assert compare_tariffs(first, second).impact.uncompared_share == 0
    old, new = (rate_frame(version, frame) / rate_frame(version, frame.assign(age=40)) for version in (first, second))
    assert 0.02 < (new / old - 1).abs().max() <= 0.03 + 1e-9


@pytest.mark.slow
def test_a_product_with_a_control_a_fixed_scale_and_every_rule(tmp_path):
    frame, models = (
        policies(),
        {"product": {"method": "frequency_severity", "frequency": "counts", "severity": "sizes"}},
    )
    models["counts"] = {"method": "gam", "target": "frequency", "pairs": [["age", "price"]]}
    models["sizes"] = {"method": "gam", "target": "severity", "factors": ["make", "colour"]}
    rules = {"overrides": {"age": {18: 2.5}}, "monotone": {"price": "increasing"}, "classes": {"price": 5, "model": 6}}
    keys = {
        "target": "pure_premium",
        "controls": {"year": "latest"},
        "selection": rules | {"rounding": {"relativities": 3}},
    }
    factors = FACTORS | {"colour": {"fixed": {"red": 1, "blue": 0.9}}}
    folder = run_steps(review(tmp_path, frame, factors=factors, models=models, **keys), until="workbook")

    def rated(**levels):
        return rate_frame(folder, frame.assign(**levels)).to_numpy()

    assert rated(age=18) / rated(age=40) == approx(2.5) and rated(colour="blue") / rated(colour="red") == approx(0.9)
    assert rated() @ frame["exposure"] == approx(frame["amount"].sum(), rel=0.04)
    assert len(set(rated(age=20, make="make 0", model="model 0", town=0, colour="red"))) == 5
    assert pd.read_parquet(folder / "selection/classes.parquet")["factor"].value_counts().to_dict() == rules["classes"]
    cost = pd.read_parquet(folder / "selection/class_cost.parquet")
    whole = pd.read_parquet(folder / "models/product/summary.parquet")["holdout_gain"][0]
    assert list(cost["holdout_gain"] + cost["holdout_gain_lost"]) == approx([whole] * 3)


def test_a_published_model_needs_only_its_own_factors(tmp_path):
    frame = policies(rows=3000)
    folder = run_steps(review(tmp_path, frame, models={"m": {"method": "marginal_totals", "factors": ["make"]}}))
    sums = frame.groupby("make")[["claims", "exposure"]].sum()
    assert list(rate_frame(folder, sums.reset_index()[["make"]])) == approx(list(sums["claims"] / sums["exposure"]))


def test_filtered_rows_have_no_say_in_the_bands(tmp_path):
    frame = policies(rows=500).assign(age=lambda t: t["age"].where(t["colour"] == "red", 99))
    section = {"path": "policies.csv", **COLUMNS, "filter": {"colour": "red"}}
    assert summed(review(tmp_path, frame, policies=section)).cells["age"].cat.categories[-1] == "59+"


def test_coordinates_that_are_not_degrees_are_refused(tmp_path):
    with pytest.raises(InputError, match="factors.town.location.*in degrees"):
        summed(review(tmp_path, policies(rows=100).assign(lat=650_000)))


@pytest.mark.long
def test_more_levels_than_a_small_integer_holds(tmp_path):
    random, codes = np.random.default_rng(0), np.arange(40_000)
    frame = pd.DataFrame({"year": 2024, "code": codes, "exposure": 20.0, "amount": 0})
    frame["claims"] = random.poisson(5 * random.lognormal(0, 0.5, len(codes)))
    folder = run_steps(review(tmp_path, frame, factors={"code": {}}))
    rates = rate_frame(folder, frame)
    assert rates.corr(frame["claims"], method="spearman") > 0.99


@pytest.mark.long
def test_french_frequency_reaches_the_published_record(tmp_path):
    data = shared("data/french_mtpl2.parquet")
    factors = {name: {"bands": "auto"} for name in ("VehPower", "VehAge", "DrivAge", "BonusMalus", "Density")}
    factors |= {name: {} for name in ("Area", "VehBrand", "VehGas", "Region")}
    section = {"path": str(data), "filter": {"set": "learn"}, "exposure": "Exposure", "claim_count": "ClaimNb"}
    folder = run_steps(write_review(tmp_path, policies=section, target="frequency", factors=factors, models=GAM))
    rate_file(folder, data, tmp_path / "rated.parquet")
    test = pd.read_parquet(tmp_path / "rated.parquet").query("set == 'test'")
    claims, exposure, rates = test[["ClaimNb", "Exposure", "rate"]].to_numpy().T
    assert 100 * mean_deviance(claims / exposure, exposure, rates, 1) * exposure.mean() <= 23.667  # Richman et al.


@pytest.mark.slow
def test_an_override_at_the_fitted_value_keeps_the_map(tmp_path):
    frame, factors = policies(rows=3000), {"town": FACTORS["town"], "odd": {"base": 0}}
    frame["odd"] = frame["make"].str[-1].astype(int) // 2
    folder = run_steps(review(tmp_path, frame, factors=factors))
    fitted = pd.read_parquet(folder / "selection/relativities.parquet").query("factor == 'odd'")["fitted"]
    before, rules = rate_frame(folder, frame), {"overrides": {"odd": {1: float(fitted.iloc[1])}}}
    after = rate_frame(run_steps(review(tmp_path, frame, factors=factors, selection=rules)), frame)
    assert list(after) == approx(list(before), rel=0.01)


def test_two_overrides_of_one_band_are_refused(tmp_path):
    keys = {"factors": {"age": FACTORS["age"]}, "selection": {"overrides": {"age": {20: 2, 20.5: 3}}}}
    with pytest.raises(InputError, match="'20' and '20.5' both mean the level '20-<21'"):
        run_steps(review(tmp_path, policies(rows=3000), **keys))
