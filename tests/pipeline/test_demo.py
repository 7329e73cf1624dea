import numpy as np
import pytest

from tariff_models import Cells, Factor, marginal_totals
from tariff_pipeline import InputError
from tariff_pipeline.demo import TRUTH, ensure_demo, synthetic_portfolio, true_relativities


def coverage(seeds):
    """The share of true relativities inside their 95% intervals, for frequency and for the pure premium."""
    factors, covered = (
        [Factor(name, base=next(iter(levels))) for name, levels in TRUTH.items()],
        {"frequency": [], "pure_premium": []},
    )
    for seed in seeds:
        policies, claims, levels = synthetic_portfolio(seed, 10_000)
        totals = claims.groupby("policy")["amount"].agg(claim_count="size", claim_amount="sum")
        rows = levels.assign(
            exposure=policies["exposure"], **totals.reindex(policies["policy"], fill_value=0).reset_index(drop=True)
        )
        for target, hits in covered.items():
            table = (
                marginal_totals(Cells.from_frame(rows, factors, target))
                .parameters.merge(true_relativities())
                .query("std_error > 0")
            )
            hits += list(table[target].between(table["lower"], table["upper"]))
    return {target: np.mean(hits) for target, hits in covered.items()}


@pytest.mark.long
def test_the_true_relativities_lie_in_their_intervals_at_about_the_nominal_rate():
    for target, share in coverage(range(60)).items():
        assert 0.92 <= share <= 0.98, target


def test_the_demo_overwrites_nothing(tmp_path):
    (tmp_path / "policies.csv").write_text("mine", encoding="utf-8")
    with pytest.raises(InputError, match="not the demo's"):
        ensure_demo(tmp_path)
    assert (tmp_path / "policies.csv").read_text(encoding="utf-8") == "mine"
