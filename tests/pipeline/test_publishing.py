"""From cells to published files, and back to rates."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import yaml
from pytest import approx

from tariff_pipeline import CheckError, InputError, compare_tariffs, load_tariff, rate_file, rate_frame
from tariff_pipeline.published import writing
from tariff_pipeline.published.layout import checksum_faults
from tests.pipeline.helpers import FACTORS, motor, policies, rated_by_sql, run_steps

BASED = FACTORS | {"zone": {"base": "North"}}
YOUNG_EAST = {"name": "young east", "where": {"age": "<30", "zone": "east"}}
PARTS = {
    "f": {"method": "anova", "target": "frequency"},
    "s": {"method": "grm", "target": "severity", "family": "gamma", "base": ["zone", "cover"]},
}
MODELS = {
    "bailey_simon": {"m": {"method": "bailey_simon"}},
    "marginal_totals": {"m": {"method": "marginal_totals"}},
    "ml_special": {"m": {"method": "ml_special", "target": "frequency"}},
    "anova": {"m": {"method": "anova", "target": "loss_ratio"}},
    "grm": {
        "m": {
            "method": "grm",
            "family": "tweedie",
            "power": 1.5,
            "base": ["zone", {"value": "cover"}],
            "terms": [YOUNG_EAST],
        }
    },
    "searched": {"m": {"method": "grm", "target": "severity"}},
    "product": {"m": {"method": "frequency_severity", "frequency": "f", "severity": "s"}, **PARTS},
}
each_model = pytest.mark.parametrize("models", MODELS.values(), ids=MODELS)


def levels_of(frame):
    return frame.assign(
        age=np.array(["<30", "30-<55", "55+"])[np.digitize(frame["age"], [30, 55])], cover=frame["cover"].astype(str)
    )


def table(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@each_model
def test_plain_sql_on_the_published_files_gives_the_fitted_rates(tmp_path, models):
    folder = run_steps(motor(tmp_path, models=models))
    fitted, version = table(folder, "models/m/fitted"), folder / "tariff/v0001"
    np.testing.assert_allclose(rated_by_sql(version, fitted), fitted["fitted"], rtol=1e-12)
    np.testing.assert_allclose(fitted.merge(table(version, "rates"))["rate"], fitted["fitted"], rtol=1e-12)
    assert np.isfinite(table(folder, "comparison")["holdout_deviance"]).all()


@pytest.mark.first_case_in_ci
@each_model
def test_rating_raw_policies_gives_the_selected_rates(tmp_path, models):
    selection = {
        "overrides": {"zone": {"south": 1.25}},
        "credibility": ["age"],
        "monotone": {"cover": "increasing"},
        "loadings": {"expenses": 0.2},
    }
    folder = run_steps(motor(tmp_path, factors=BASED, models=models, selection=selection, controls={"year": "latest"}))
    alone = shutil.copytree(folder / "tariff/v0001", tmp_path / "elsewhere")
    rate_file(alone, tmp_path / "policies.csv", tmp_path / "rated.csv")
    rated = pd.read_csv(tmp_path / "rated.csv")
    pd.testing.assert_frame_equal(rated.drop(columns="rate"), policies())
    np.testing.assert_allclose(rated["rate"], rated_by_sql(alone, levels_of(rated)), rtol=1e-12)

    by_zone = rated.assign(**levels_of(rated)).groupby(["age", "cover", "zone"])["rate"].first().unstack()
    if models is not MODELS["product"]:  # There, a severity that adds up makes it hold at the base levels only.
        assert list(by_zone["South"] / by_zone["North"]) == approx([1.25] * 9)
    selected = table(folder, "selection/relativities").set_index(["factor", "level"])
    base = tuple(load_tariff(alone).tariff.factor(name).base for name in ("age", "cover"))
    assert (by_zone.loc[base] / by_zone.loc[base]["North"]).to_dict() == approx(
        selected.loc["zone", "selected"].to_dict()
    )
    assert selected.loc[("zone", "South"), ["selected", "reason"]].tolist() == [approx(1.25), "override"]
    # The indicated total: what the fit charges for the whole experience at the level of 2024.
    fitted = table(folder, "models/m/fitted")
    at_2024 = fitted.merge(fitted.query("year == '2024'"), on=list(FACTORS))
    assert at_2024["weight_x"] @ rated_by_sql(alone, at_2024) == approx(at_2024["weight_x"] @ at_2024["fitted_y"] / 0.8)


@pytest.mark.slow
def test_the_tables_keep_their_contract(tmp_path):
    folder = run_steps(motor(tmp_path, models=None, subdivisions=None), until="report")
    summary = "method target converged chi_square balance variance_reduction"
    contract = {
        "cells": "zone age cover year exposure claim_count claim_amount premium",
        "rejected": "file line reason",
        "reconciliation": "step rows exposure claim_count claim_amount",
        "adequacy/summary": "claims variance_bound scale_factor claims_needed exact_variance bound_holds adequate",
        "adequacy/cells": "zone variance_bound exact_variance",
        "subdivisions/age": "grouping classes W V T shortlisted recommended",
        "models/ml_special/fitted": "zone weight observed fitted",
        "models/ml_special/parameters": "kind factor level estimate std_error lower upper",
        "models/ml_special/marginals": "factor level balance variance_reduction meets_size_requirement",
        "models/grm/summary": f"{summary} family log_likelihood dispersion bic",
        "models/anova/summary": f"{summary} f_statistic p_value",
        "comparison": "model chi_square_relative balance average_error squared_error holdout_deviance holdout_gini",
        "tariff/v0001/rates": "zone age cover rate",
        "tariff/v0001/terms": "kind zone age cover value",
    }
    for name, columns in contract.items():
        assert set(columns.split()) <= set(table(folder, name).columns), name
    for path in folder.rglob("*.parquet"):
        assert pq.read_metadata(path).metadata[b"tariff.format_version"] == b"1"
        assert "cover" not in pq.read_schema(path).names or pq.read_schema(path).field("cover").type == "string"
    assert json.loads((folder / "tariff/latest.json").read_bytes()) == {"version": "v0001"}


def test_validation_is_a_refit_without_the_last_year(tmp_path):
    folder = run_steps(motor(tmp_path, target="frequency"))
    cells = table(folder, "cells")
    seen, held_out = cells.query("year < 2024"), cells.query("year == 2024")
    peer = sm.GLM.from_formula(
        "claim_count ~ zone + age + cover", seen, family=sm.families.Poisson(), exposure=seen["exposure"]
    ).fit()
    expected = peer.predict(held_out, exposure=held_out["exposure"])
    scores = table(folder, "comparison").iloc[0]
    assert scores["holdout_deviance"] == approx(
        peer.family.deviance(held_out["claim_count"], expected) / held_out["exposure"].sum()
    )
    assert scores["holdout_actual_to_expected"] == approx(held_out["claim_count"].sum() / expected.sum())


def test_best_picks_the_lowest_held_out_deviance_and_says_why(tmp_path):
    models = {
        "flat": {"method": "grm", "family": "gamma", "base": [], "multipliers": ["zone"]},
        "full": {"method": "marginal_totals"},
        "f": PARTS["f"],
    }
    manifest = load_tariff(run_steps(motor(tmp_path, models=models, publish={"model": "best"}))).manifest
    assert (
        manifest["model"] == "full"
        and "lowest deviance out of sample (held-out 2024)" in manifest["model_chosen_because"]
    )


@pytest.mark.slow
def test_versions_are_immutable_and_made_only_for_a_change(tmp_path):
    folder = run_steps(motor(tmp_path))
    first = {path: path.read_bytes() for path in (folder / "tariff/v0001").rglob("*.*")}
    run_steps(motor(tmp_path, adequacy={"tolerance": 0.2}))
    assert load_tariff(folder).folder.name == "v0001"
    run_steps(motor(tmp_path, selection={"loadings": {"profit": 0.1}}))
    assert load_tariff(folder).folder.name == "v0002"
    assert first == {path: path.read_bytes() for path in (folder / "tariff/v0001").rglob("*.*")}

    changes = compare_tariffs(folder / "tariff/v0001", folder)
    assert changes.impact.overall_change == approx(1 / 0.9 - 1)
    assert changes.data == changes.code == [] and "selection.loadings.profit: 0.0 -> 0.1" in changes.settings


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("years", [1, 5])
def test_row_order_changes_no_byte(tmp_path, years):
    keys = {
        "models": MODELS["grm"] | MODELS["product"] | {"t": {"method": "marginal_totals"}},
        "publish": {"model": "best"},
        "experience_years": years,
    }
    one = run_steps(motor(tmp_path / "one", **keys))
    other = run_steps(motor(tmp_path / "other", policies().sample(frac=1, random_state=1), **keys))
    for name in ("rates", "terms"):
        assert (one / f"tariff/v0001/{name}.parquet").read_bytes() == (
            other / f"tariff/v0001/{name}.parquet"
        ).read_bytes()
    pd.testing.assert_frame_equal(table(one, "comparison"), table(other, "comparison"), check_exact=True)


def test_tampering_is_noticed(tmp_path):
    version = run_steps(motor(tmp_path)) / "tariff/v0001"
    assert checksum_faults(version) == []
    (version / "rates.parquet").write_bytes(b"other")
    manifest = version / "manifest.json"
    manifest.write_bytes(manifest.read_bytes().replace(b"30.0", b"31.0"))
    assert checksum_faults(version) == ["manifest.json has been changed", "rates.parquet has been changed"]
    with pytest.raises(InputError, match="not as it was published"):
        load_tariff(version)


@pytest.mark.slow
def test_a_zero_rate_is_never_published_and_each_remedy_works(tmp_path):
    frame = policies()
    frame.loc[:4, ["zone", "claims", "amount"]] = ["Isle", 0, 0]
    with pytest.raises(CheckError, match="'Isle' of 'zone'.*groups.*overrides.*credibility"):
        run_steps(motor(tmp_path, frame))
    assert not (tmp_path / "output/motor/2024/tariff").exists()
    assert "Nothing was published" in (tmp_path / "output/motor/2024/report.html").read_text(encoding="utf-8")
    for remedy in (
        {"factors": FACTORS | {"zone": {"groups": {"North": ["Isle"]}}}},
        {"selection": {"overrides": {"zone": {"Isle": 0.9}}}, "factors": BASED},
        {"selection": {"credibility": ["zone"]}},
    ):
        assert (rate_frame(run_steps(motor(tmp_path, frame, **remedy)), frame) > 100).all()


def test_a_negative_anova_rate_stops_publishing_and_names_the_cells(tmp_path):
    frame = policies()
    frame.loc[(frame["zone"] == "East") & (frame["cover"] == 1), "amount"] *= -0.5
    with pytest.raises(CheckError, match="not positive for .*zone = East, age = .*, cover = 1"):
        run_steps(motor(tmp_path, frame, models={"anova": {"method": "anova"}}))


def test_aliased_factors_publish_nothing(tmp_path):
    with pytest.raises(InputError, match="cannot tell 'zone', 'coast' apart"):
        run_steps(
            motor(tmp_path, factors=FACTORS | {"coast": {"column": "zone", "groups": {"yes": ["East", "South"]}}})
        )
    assert not (tmp_path / "output/motor/2024/tariff").exists()


@pytest.mark.slow
def test_fixed_scales_and_base_levels(tmp_path):
    factors = FACTORS | {"cover": {"fixed": {1: 0.5, 2: 1, 3: 2}}, "zone": {"base": "EAST"}}
    terms = table(run_steps(motor(tmp_path, factors=factors)), "tariff/v0001/terms")
    assert list(terms.dropna(subset="cover")["value"]) == [0.5, 1, 2]
    assert terms.query("zone == 'East'")["value"].item() == 1
    with pytest.raises(InputError, match="key `factors.cover.fixed`: Give a multiplier for '3'"):
        run_steps(motor(tmp_path, factors={"cover": {"fixed": {1: 0.5, 2: 1}}}))
    with pytest.raises(InputError, match="key `factors.zone.base`.*Did you mean 'East'"):
        run_steps(motor(tmp_path, factors={"zone": {"base": "Est"}}))


def test_a_huge_grid_of_rates_is_left_out_with_a_note(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "MOST_COMBINATIONS", 10)
    published = load_tariff(run_steps(motor(tmp_path)))
    assert (
        "rates.parquet is left out" in published.manifest["notes"][0]
        and not (published.folder / "rates.parquet").exists()
    )


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("bands", [[30, 55], [25, 40, 60]])
def test_impact_against_last_years_tariff_equals_rating_each_policy(tmp_path, bands):
    old = run_steps(motor(tmp_path), 2023)
    new = run_steps(motor(tmp_path, factors=FACTORS | {"age": {"bands": bands}}, selection={"max_change": 0.01}))
    latest = policies().query("year == 2024")
    before, after = (latest["exposure"] @ rate_frame(folder, latest) for folder in (old, new))
    changes = table(new, "impact/summary").set_index("against")["overall_change"]
    assert changes.to_dict() == approx(
        {"previous tariff": after / before - 1, "current premium": after / latest["premium"].sum() - 1}
    )
    zones = table(new, "selection/relativities").query("factor == 'zone'")
    assert (zones["selected"] / zones["previous"] - 1).abs().max() == approx(0.01)
    assert compare_tariffs(old, new).data == ["experience_years: [2022, 2023] -> [2022, 2023, 2024]"]


def test_unseen_levels(tmp_path):
    folder = run_steps(motor(tmp_path))
    new = pd.DataFrame({"zone": ["north ", "West", "West", "North"], "age": [40, 40, 40, None], "cover": 1.0})
    with pytest.raises(InputError, match=r"zone 'West' \(2 rows\); age '\(missing\)' \(1 rows\).*--unseen null"):
        rate_frame(folder, new)
    known = rate_frame(folder, new[:1])[0]
    assert list(rate_frame(folder, new, unseen="null")) == approx([known, np.nan, np.nan, np.nan], nan_ok=True)
    assert list(rate_frame(folder, new, unseen="base")[:3]) == [known] * 3
    (tmp_path / "bad.csv").write_text("zone,age,cover\nNorth,40,1\nNorth,forty,1\n", encoding="utf-8")
    with pytest.raises(InputError, match="line 3: 'age' is not a number: forty"):
        rate_file(folder, tmp_path / "bad.csv", tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "factor"),
    [("age", {"ordered": True}), ("age", {"bands": [22, 26, 30, 50, 60]}), ("zone", {"groups": {"N": ["North"]}})],
)
def test_a_recommendation_can_be_pasted_into_the_review_file(tmp_path, name, factor):
    frame, keys = (
        policies(rows=40_000),
        {"target": "frequency", "subdivisions": {"s": {"factors": [name], "resamples": 5}}},
    )
    folder = run_steps(motor(tmp_path, frame, factors={name: factor}, **keys), until="subdivisions/s")
    pasted = yaml.safe_load((folder / "subdivisions/s.yaml").read_text(encoding="utf-8"))
    if name == "age":
        assert pasted["factors"]["age"]["bands"] == [30]
    rates = rate_frame(run_steps(motor(tmp_path, frame, **keys | pasted)), frame)
    assert rates.nunique() == 2
    assert set(rates.groupby(frame["age"] < 30 if name == "age" else frame["zone"] == "East").nunique()) == {1}


def test_one_year_of_policies_gets_pseudo_periods_and_one_year_of_cells_does_not(tmp_path):
    frame, keys = policies().query("year == 2024"), {"factors": {"zone": {}}, "subdivisions": None}
    assert (
        table(run_steps(motor(tmp_path, frame, **keys), until="subdivisions/zone"), "subdivisions/zone")[
            "recommended"
        ].sum()
        == 1
    )
    cells = frame.groupby(["zone", "year"], as_index=False).sum().round(1)
    ranking = table(run_steps(motor(tmp_path, cells, **keys), until="subdivisions/zone"), "subdivisions/zone")
    assert ranking["T"].isna().all() and ranking["W"].max() > 0


def test_rating_knows_the_reviews_code_for_an_unknown_value(tmp_path):
    frame = pd.DataFrame(
        {"age": [20, 70, 999], "exposure": 10, "claims": 1, "amount": [1000, 2000, 5000], "tags": [[1], [], []]}
    )
    section = {"path": "policies.csv", "exposure": "exposure", "claim_amount": "amount", "empty_values": [999]}
    folder = run_steps(motor(tmp_path, frame, policies=section, factors={"age": {"bands": [50]}}))
    assert list(rate_frame(folder, frame)) == approx([100, 200, 500])


def test_frequency_times_severity_applies_a_fixed_scale_once(tmp_path):
    parts = {
        "f": {"method": "marginal_totals", "target": "frequency"},
        "s": {"method": "marginal_totals", "target": "severity"},
    }
    factors = FACTORS | {"cover": {"fixed": {1: 1, 2: 0.8, 3: 0.5}}}
    folder = run_steps(motor(tmp_path, factors=factors, models=MODELS["product"] | parts))
    assert list(table(folder, "tariff/v0001/terms").dropna(subset="cover")["value"]) == [1, 0.8, 0.5]
    assert table(folder, "comparison")["balance"][0] == approx(1, abs=0.02)


@pytest.mark.slow
def test_the_same_experience_a_year_later_changes_nothing_under_a_cap_and_a_fixed_expense(tmp_path):
    selection = {"max_change": 0.05, "loadings": {"fixed_expense": 150, "expenses": 0.1}, "rounding": {"base": 0}}
    old = run_steps(motor(tmp_path, policies().eval("year = year - 1"), selection=selection), 2023)
    changes = compare_tariffs(old, run_steps(motor(tmp_path, selection=selection)))
    assert list(changes.relativities["change"]) == approx([0] * 9, abs=1e-12)
    assert changes.base_rates[1] % 1 == 0


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"publish": {"previous": "output/motor/2024/tariff"}}, InputError, "Name one version"),
        ({"selection": {"overrides": {"zone": {"East": 1.2}}}}, InputError, "Give 'zone' a `base`"),
        (
            {"selection": {"overrides": {"zone": {"East": 1.2}}}, "factors": BASED, "models": MODELS["grm"]},
            InputError,
            "no single relativity",
        ),
        (
            {"selection": {"overrides": {"zone": {"East": 1.2}}}, "factors": {"zone": {"base": "Isle"}}},
            CheckError,
            "`factors.zone.base`",
        ),
        ({"controls": {"zone": "Isle"}}, CheckError, "'Isle' of 'zone' has no claims.*`controls.zone`"),
        (
            {"target": "frequency", "factors": ["cover"], "selection": {"rounding": {"base": -1}}},
            InputError,
            "makes it zero",
        ),
    ],
)
def test_rules_that_have_no_sound_meaning_are_refused(tmp_path, keys, error, message):
    frame = policies()
    frame.loc[:4, ["zone", "claims", "amount"]] = ["Isle", 0, 0]
    with pytest.raises(error, match=message):
        run_steps(motor(tmp_path, policies() if "models" in keys else frame, **keys))
