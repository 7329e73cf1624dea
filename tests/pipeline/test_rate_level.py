"""Large losses, the indication and the trends, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import run_review
from tests.pipeline.helpers import motor, policies, run_steps, write_review
from tests.pipeline.perils import PERILS, portfolio, with_perils


def table(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


@pytest.fixture
def by_hand(tmp_path):
    (tmp_path / "policies.csv").write_text("id,year,zone,premium\na,2023,A,2000\nb,2024,A,2500\n", encoding="utf-8")
    (tmp_path / "claims.csv").write_text(
        "id,year,paid\na,2023,100\na,2023,900\nb,2024,300\nb,2024,1500\n", encoding="utf-8"
    )
    return {
        "policies": {"path": "policies.csv", "exposure": 10, "year": "year", "premium": "premium"},
        "claims": {"path": "claims.csv", "key": "id", "year": "year", "amount": "paid", "cap": 800},
        "factors": {"zone": {}},
        "adjustments": {
            "development": {"claim_amount": {2023: 1, 2024: 1.2}},
            "trend": {"claim_amount": 0.1, "years_ahead": 0},
            "on_level": {2023: 1.25, 2024: 1},
        },
    }


def test_the_indication(tmp_path, by_hand):
    loadings = {"fixed_expense": 25, "expenses": 0.25, "profit": 0.05}
    folder = run_steps(write_review(tmp_path, **by_hand, selection={"loadings": loadings}), until="selection")
    years, (summary,) = table(folder, "rate_level/years"), table(folder, "rate_level/summary").to_dict("records")
    spread = (1000 * 1.1 + 1800 * 1.2) / (990 + 1320)
    expected = {
        "reported": [1000, 1800],
        "capped": [900, 1100],
        "developed": [900, 1320],
        "trended": [990, 1320],
        "with_excess": [990 * spread, 1320 * spread],
    }
    for stage, claims in expected.items():
        assert list(years[f"loss_ratio_{stage}"] * [2000, 2500]) == approx(claims)
    assert list(years["loss_ratio"] * 2500) == approx(expected["with_excess"])
    assert (summary["loss_ratio"], summary["permissible_loss_ratio"]) == approx((3260 / 5000, 0.7))
    assert summary["indicated_change"] == approx((3260 + 25 * 20) / 5000 / 0.7 - 1)
    error = np.linalg.norm([100, 900, 300, 1500]) / 2800
    assert summary["loss_ratio_upper"] == approx(3260 / 5000 * np.exp(1.959964 * error))


def test_without_loadings_there_is_no_indicated_change(tmp_path, by_hand):
    summary = table(run_steps(write_review(tmp_path, **by_hand), until="selection"), "rate_level/summary").iloc[0]
    assert summary["loss_ratio"] == approx(0.652) and np.isnan(summary["indicated_change"])


@pytest.mark.slow
def test_the_claims_above_each_threshold(tmp_path, by_hand):
    outcome = run_review(write_review(tmp_path, **by_hand), select=["cells"])
    large_losses = table(outcome.folder, "large_losses").set_index("threshold")
    columns = ["claims_above", "share_of_cost", "excess_share", "mean_excess", "is_cap"]
    assert large_losses[columns].T.to_dict("list") == {
        800: approx([2, 2400 / 2800, 800 / 2800, 400, True]),
        1000: approx([1, 1500 / 2800, 500 / 2800, 500, False]),
    }
    figures = outcome.records["cells"].figures
    assert [figures[key] for key in ("claims_capped", "excess", "excess_load", "excess_per_exposure")] == approx(
        [2, 800, 950 / 2310, 950 / 20]
    )


@pytest.mark.slow
def test_the_total_loads_each_peril_by_its_own_expenses(tmp_path):
    book, claims = portfolio()
    perils = PERILS | {"glass": PERILS["glass"] | {"selection": {"loadings": {"expenses": 0.5}}}}
    folder = run_steps(with_perils(tmp_path, perils=perils), until="selection")
    paid = claims.groupby("kind")["amount"].sum()
    needed = (paid["TPL"] + paid["Damage"] + 12 * book["exposure"].sum()) / 0.75 + paid["Glass"] / 0.45
    by_peril = table(folder, "rate_level/perils")
    assert list(by_peril["peril"].fillna("")) == ["liability", "own damage", ""]
    premiums = book[["premium_tpl", "premium_damage", "premium"]].sum()
    expenses = 12 * book["exposure"].sum() * premiums / premiums["premium"]
    of_perils = [(paid[kind] + expenses.iloc[i]) / 0.75 for i, kind in enumerate(["TPL", "Damage"])]
    assert list(by_peril["indicated_change"]) == approx(list([*of_perils, needed] / premiums - 1))
    assert list(table(folder, "rate_level/trends")["measure"]) == ["frequency", "severity", "pure_premium"]


@pytest.mark.slow
def test_the_trend_is_that_of_the_data_whatever_the_review_assumes(tmp_path):
    frame = policies(rows=20_000).eval("amount = amount * 1.1 ** (year - 2024)")
    assumed = {"trend": {"claim_count": 0.02, "claim_amount": 0.0404}}
    plain, trended = (
        table(run_steps(motor(tmp_path / name, frame, adjustments=adjustments), until="selection"), "rate_level/trends")
        for name, adjustments in (("a", {}), ("b", assumed))
    )
    assert list(trended["trend"]) == approx(list(plain["trend"]), abs=2e-3)
    assert list(trended["assumed"]) == approx([0.02, 0.02, 0.0404])
    assert (trended["lower"] < [0, 0.1, 0.1]).all() and (trended["upper"] > [0, 0.1, 0.1]).all()
    assert not trended["assumed_is_plausible"][1]


def test_the_total_trend_is_that_of_the_perils_summed(tmp_path):
    """Many small claims grow in number, and a few large ones in size. So the average claim hardly moves."""
    rows = pd.DataFrame({"year": np.repeat([2023, 2024], 3), "zone": [*"ABC"] * 2, "exposure": 1000})
    later = rows["year"] - 2023
    rows = rows.assign(n_glass=1000 + 100 * later, n_fire=100)
    rows = rows.assign(glass=rows["n_glass"] * 100, fire=100 * (1000 + 100 * later))
    rows.to_csv(tmp_path / "policies.csv", index=False)
    review = write_review(
        tmp_path,
        policies={"path": "policies.csv", "exposure": "exposure", "year": "year"},
        factors={"zone": {}},
        perils={name: {"claim_count": f"n_{name}", "claim_amount": name} for name in ("glass", "fire")},
    )
    trends = table(run_steps(review, until="selection"), "rate_level/trends").set_index("measure")["trend"]
    expected = {"frequency": 1200 / 1100 - 1, "severity": 1.1 * 1100 / 1200 - 1, "pure_premium": 0.1}
    assert trends.to_dict() == approx(expected, abs=2e-4)


def test_the_impact_is_by_policy_and_not_by_cell(tmp_path):
    frame = policies().assign(zone="A", age=40, cover=1, exposure=1.0, premium=[100.0, 900.0] * 3000)
    distribution = table(run_steps(motor(tmp_path, frame), until="impact"), "impact/distribution").set_index("change")
    latest = frame[frame["year"] == 2024]
    assert distribution["policies"].iloc[[-1, 0]].tolist() == latest["premium"].value_counts().sort_index().tolist()
