from datetime import date

import numpy as np
import pandas as pd
import pytest

from benchmarks import renewal
from tariff_models import Cells, Factor, marginal_totals
from tariff_pipeline import InputError, import_manual, load_review, rate_frame
from tariff_pipeline.demo import TRUTH, ensure_demo, simulate, synthetic_portfolio, true_relativities


def coverage(seeds, target):
    """The share of true relativities inside their 95% intervals."""
    factors, hits = [Factor(name, base=next(iter(levels))) for name, levels in TRUTH.items()], []
    for seed in seeds:
        policies, claims, levels = synthetic_portfolio(seed, 10_000)
        totals = claims.groupby("policy")["amount"].agg(claim_count="size", claim_amount="sum")
        rows = levels.assign(
            exposure=policies["exposure"], **totals.reindex(policies["policy"], fill_value=0).reset_index(drop=True)
        )
        # Older drivers have older cars. Without this factor, the driver's age would take its effect.
        rows["car_age"] = np.digitize(policies["vehicle_age"], [2, 4, 7, 11, 16])
        fit = marginal_totals(Cells.from_frame(rows, [*factors, "car_age"], target))
        table = fit.parameters.merge(true_relativities()).query("std_error > 0")
        hits += list(table[target].between(table["lower"], table["upper"]))
    return np.mean(hits)


KNOWN_MISS = pytest.mark.xfail(strict=True, reason="With uncapped Pareto claims, Pearson's intervals cover 91%.")


@pytest.mark.long
@pytest.mark.parametrize("target", ["frequency", pytest.param("pure_premium", marks=KNOWN_MISS)])
def test_the_true_relativities_lie_in_their_intervals_at_about_the_nominal_rate(target):
    assert 0.92 <= coverage(range(60), target) <= 0.98


def test_the_demo_overwrites_nothing(tmp_path):
    (tmp_path / "policies.csv").write_text("mine", encoding="utf-8")
    with pytest.raises(InputError, match="not the demo's"):
        ensure_demo(tmp_path)
    assert (tmp_path / "policies.csv").read_text(encoding="utf-8") == "mine"


def test_the_demo_of_an_earlier_release_is_kept_and_never_added_to(tmp_path):
    (tmp_path / ".demo").touch()
    for name in ("policies.csv", "claims.csv", "truth.csv", "review.yaml"):
        (tmp_path / name).write_text("old", encoding="utf-8")
    assert ensure_demo(tmp_path).read_text(encoding="utf-8") == "old"
    (tmp_path / "claims.csv").unlink()
    with pytest.raises(InputError, match="another release"):
        ensure_demo(tmp_path)
    assert not (tmp_path / "claims.csv").exists()


@pytest.mark.long
def test_the_demo_states_its_insurers_rate_changes_and_restores_a_lost_file(tmp_path):
    changes = load_review(ensure_demo(tmp_path)).adjustments.rate_changes
    assert changes == simulate(policies=10).rate_changes
    claims = (tmp_path / "claims.csv").read_bytes()
    (tmp_path / "claims.csv").unlink()
    ensure_demo(tmp_path)
    assert (tmp_path / "claims.csv").read_bytes() == claims


def in_force(policies, day):
    return policies[(policies["start"] <= day) & (policies["end"] >= day)]


@pytest.mark.parametrize("term", [6, 12])
def test_the_insurer_has_the_same_number_in_force_from_its_first_day_to_its_last(term):
    policies = simulate(policies=500, term=term).policies
    assert policies["start"].min() == pd.Timestamp("2017-01-01")
    for day in ("2017-01-01", "2020-02-29", "2020-03-01", "2025-12-31"):
        assert len(in_force(policies, day)) == 500


@pytest.mark.slow
def test_the_insurers_claims_agree_with_their_true_cost():
    insurer = simulate(policies=20_000, first_year=2020, frequency_trend=-0.05, growth=0.1, perils=True)
    for peril, claims in insurer.claims.groupby("peril"):
        expected = sum(
            insurer.true_cost(in_force(insurer.policies, day), day.date(), peril).sum() / 12
            for day in pd.date_range("2020-01-01", "2025-12-31", freq="MS") + pd.Timedelta(days=14)
        )
        assert abs(claims["amount"].sum() - expected) < 3 * np.linalg.norm(claims["amount"])


def test_the_ledger_and_the_positions_tell_the_same_story():
    insurer = simulate(policies=1000, valuation=date(2025, 6, 30))
    booked = insurer.ledger.groupby("claim")[["paid", "reserve_change"]].sum()
    latest = insurer.positions().set_index(["valued", "claim"]).loc[pd.Timestamp("2025-06-30"), "incurred"]
    assert latest.to_dict() == pytest.approx(booked.sum(axis=1).to_dict())
    paid = booked.query("paid > 0")["paid"]
    assert paid.to_dict() == insurer.claims.set_index("claim")["amount"][paid.index].to_dict()


def test_the_rate_changes_bring_each_term_to_todays_premium():
    insurer = simulate(policies=200)
    terms = insurer.policies.query("start > '2017-01-01'")
    later = [np.where(terms["start"].dt.date < day, 1 + change, 1) for day, change in insurer.rate_changes.items()]
    assert terms["premium"].to_numpy() * np.prod(later, axis=0) == pytest.approx(insurer.premium_today(terms), abs=0.01)


@pytest.mark.long
def test_untouched_drafts_find_the_true_rate_level():
    large, small = (renewal.scores(range(1, 41), policies=policies) for policies in (40_000, 4_000))
    assert abs(large["bias"]) < 0.015 and large["error"] < 0.03
    assert large["coverage"] >= 0.9 and small["coverage"] >= 0.9


def test_the_insurers_manual_gives_its_premiums(tmp_path):
    insurer = simulate(policies=300, first_year=2025)
    insurer.write_manual(tmp_path / "manual.xlsx")
    import_manual(tmp_path / "manual.xlsx", tmp_path / "in_force")
    rates = rate_frame(tmp_path / "in_force", insurer.policies)
    assert list(rates) == pytest.approx(list(insurer.premium_today(insurer.policies)), rel=1e-4)
