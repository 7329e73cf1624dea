"""`prior: previous`, from year to year."""

import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import InputError, load_review, load_tariff
from tariff_pipeline.steps.outline import steps_of
from tests.pipeline.helpers import COLUMNS, motor, policies, run_steps

GAM = {"method": "gam", "prior": "previous", "pairs": []}
PRODUCT = {
    "sizes": GAM | {"target": "severity"},
    "counts": GAM | {"target": "frequency"},
    "product": {"method": "frequency_severity", "frequency": "counts", "severity": "sizes"},
}
MANUAL = """factor,level,relativity
base,,400
zone,North,1
zone,South,1
zone,East,1.4
age,<30,1.6
age,30+,1
cover,1,1
cover,2,1.33
cover,3,1.67
"""


def with_manual(folder, frame, **keys):
    review = motor(folder, frame, **{"models": PRODUCT, "publish": {"model": "product"}, "manual": "manual.csv"} | keys)
    (folder / "manual.csv").write_text(MANUAL)
    return review


def summary(folder, model="gam"):
    return pd.read_parquet(folder / f"models/{model}/summary.parquet").iloc[0]


@pytest.mark.slow
def test_the_second_year_fits_and_validates_as_if_it_had_started_from_the_manual(tmp_path):
    frame = policies(rows=900)
    review = with_manual(tmp_path / "in turn", frame, selection={"rate_change": 0, "policy_change": [-0.01, 0.01]})
    first = load_tariff(run_steps(review, 2023))
    second = run_steps(review, 2024, until="report")
    at_once = run_steps(with_manual(tmp_path / "at once", frame), 2024, until="models/product")
    for figure in ("base_rate", "holdout_gain", "chi_square"):
        assert summary(second, "product")[figure] == approx(summary(at_once, "product")[figure], rel=1e-6)
    source = load_tariff(second).manifest["prior"]
    assert source == first.manifest["prior"] and source["label"] == summary(second, "sizes")["prior"]
    assert f"starts from {source['label']}" in (second / "report.html").read_text(encoding="utf-8")
    cover = pd.read_parquet(second / "models/product/parameters.parquet").query("factor == 'cover'")["estimate"]
    assert (cover / cover.iloc[0]).tolist() == approx([1, 1.33, 1.67], rel=0.1)

    (first.folder / "prior.parquet").chmod(0o644)
    (first.folder / "prior.parquet").write_bytes(b"")
    with pytest.raises(InputError, match=r"prior\.parquet has been changed"):
        run_steps(review, 2024, until="models/counts", only=True)


@pytest.mark.slow
def test_a_fitted_tariff_is_a_prior_only_for_later_claims(tmp_path):
    frame, models = policies(rows=900), {"gam": GAM}
    assert "There is no previous tariff" in summary(run_steps(motor(tmp_path, frame, models=models), 2023))["notes"]
    overlapping = run_steps(tmp_path / "review.yaml", 2024, until="models/gam")
    assert "would count twice" in summary(overlapping)["why_no_prior"]
    later = run_steps(motor(tmp_path, frame, models=models, experience_years=1), 2024, until="models/gam")
    assert summary(later)["prior"] == "motor 2023 v0001" and summary(later)["prior_trust"] > 0.5

    workbook = run_steps(motor(tmp_path, frame, models=models), 2023, until="workbook") / "tariff.xlsx"
    as_manual = motor(tmp_path / "other", frame, models=models, manual=str(workbook))
    assert "would count twice" in summary(run_steps(as_manual, until="models/gam"))["why_no_prior"]


@pytest.mark.long
def test_rows_without_years_must_come_from_other_files(tmp_path):
    keys = {"models": {"gam": GAM}, "policies": {"path": "policies.csv", **COLUMNS}}
    run_steps(motor(tmp_path, policies(rows=500), **keys), 2023)
    grown = run_steps(motor(tmp_path, policies(rows=600), **keys), 2024, until="models/gam")
    assert "would count twice" in summary(grown)["why_no_prior"]
    policies(seed=1, rows=500).to_csv(tmp_path / "2024.csv", index=False)
    other = motor(tmp_path, **keys | {"policies": {"path": "2024.csv", **COLUMNS}})
    assert summary(run_steps(other, 2024, until="models/gam"))["prior"] == "motor 2023 v0001"


def test_a_severity_waits_for_its_frequency_and_a_product_takes_no_prior(tmp_path):
    steps = steps_of(load_review(motor(tmp_path, policies(rows=9), models=PRODUCT)))
    assert steps["models/sizes"].inputs == ("adequacy", "in_force", "models/counts")
    assert list(steps).index("models/counts") < list(steps).index("models/sizes")
    models = PRODUCT | {"product": PRODUCT["product"] | {"prior": "previous"}}
    with pytest.raises(InputError, match="Give this key to each of them"):
        load_review(motor(tmp_path, policies(rows=9), models=models))
