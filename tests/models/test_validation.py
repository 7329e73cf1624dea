import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tariff_models import gini, marginal_totals, mean_deviance, validate
from tariff_models.validation import lift, relativities_by_year
from tests.models.portfolios import cells_of, grid, portfolio


@pytest.mark.parametrize(
    ("power", "peer"), [(1, sm.families.Poisson()), (1.5, sm.families.Tweedie(var_power=1.5)), (2, sm.families.Gamma())]
)
def test_deviance_agrees_with_statsmodels(power, peer):
    y, w, f = np.random.default_rng(0).gamma(2, 1, (3, 50))
    y[: 10 * (power < 2)] = 0
    assert mean_deviance(y, w, f, power) == approx(peer.deviance(y, f, var_weights=w) / w.sum())


@given(st.integers(0, 10**6))
def test_gini_agrees_with_the_mean_over_all_pairs(seed):
    random = np.random.default_rng(seed)
    y, w, f = random.gamma(1, 1, 40), random.gamma(2, 1, 40), random.integers(1, 6, 40).astype(float)
    pairs = (w * y) @ np.sign(f[:, None] - f) @ w / (w.sum() * (w @ y))
    assert gini(y, w, f) == approx(pairs)
    assert gini(y, w, np.ones(40)) == approx(0, abs=1e-12)


def test_lift_keeps_tied_rates_together():
    table = lift(np.array([1.0, 3, 5, 9]), np.ones(4), np.array([2.0, 2, 2, 8]))
    assert (list(table["actual"]), list(table["expected"])) == ([3, 9], [2, 8])


def test_levels_unknown_to_the_fit_are_left_unscored():
    seen = cells_of(grid(a=3).assign(exposure=10, claim_count=[1, 2, 0]))
    held_out = cells_of(grid(a=4).assign(exposure=10, claim_count=[3, 3, 1, 1]))
    result = validate([(marginal_totals(seen).tariff, seen, held_out)])
    assert result.scores["holdout_unscored_share"] == 0.5
    assert result.scores["holdout_actual_to_expected"] == approx(2)
    assert result.scores["holdout_level_error"] == approx((2 + 1) / 3)
    assert list(result.actual_against_expected["actual_to_expected"]) == approx([3, 1.5])


def test_a_years_general_level_is_no_drift():
    frame = portfolio(1)
    cells = cells_of(frame)
    doubled = marginal_totals(cells_of(frame.assign(claim_count=frame["claim_count"] * 2))).tariff
    assert relativities_by_year(marginal_totals(cells).tariff, cells, {2024: doubled})[1] == approx(0, abs=1e-9)
    assert relativities_by_year(marginal_totals(cells_of(portfolio(2))).tariff, cells, {2024: doubled})[1] > 0.1
