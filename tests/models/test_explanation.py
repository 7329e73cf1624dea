import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tariff_models import Cells, Factor
from tariff_models.double_lift import double_lift
from tariff_models.explanation import build_up, importance
from tariff_models.tariff import RateTable, Tariff

FACTORS = Factor("a", ("x", "y"), base="x"), Factor("b", ("u", "v"), base="u")
GRID = {"a": np.array([0, 0, 1, 1]), "b": np.array([0, 1, 0, 1])}


def test_importance_splits_a_pair_as_the_analysis_of_variance_does():
    tables = [("base", (), 100), ("multiplier", ("a",), np.exp([0, 0.4])), ("multiplier", ("b",), [1, 1])]
    tables += [("multiplier", ("a", "b"), np.exp([[0, 0], [0, 0.2]]))]
    effects = importance(Tariff(FACTORS, tuple(RateTable(*table) for table in tables)), GRID, np.ones(4))
    # The contrasts of a 2 x 2 table of 0, 0, 0.4 and 0.6.
    assert list(effects["spread"]) == approx([0.25, 0.05, 0.05])
    assert effects.loc[0, ["factor", "low", "high"]].tolist() == ["a", approx(np.exp(-0.25)), approx(np.exp(0.25))]


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 10**6))
def test_a_build_up_ends_at_the_rate_for_every_form_of_tariff(seed):
    random = np.random.default_rng(seed)
    keys = [(kind, key) for kind in ("base", "multiplier", "interaction") for key in [("a",), ("b",), ("a", "b")]]
    tables = [RateTable(kind, key, random.uniform(1, 2, [2] * len(key))) for kind, key in keys if random.random() < 0.6]
    tariff = Tariff(FACTORS, (RateTable.constant("base", 5), *tables))
    assert [*build_up(tariff, GRID, 4)][-1][1] == approx(tariff.grid().ravel())


def held_out(seed):
    random = np.random.default_rng(seed)
    truth = np.exp(random.normal(-2, 0.4, 4000))
    rows = pd.DataFrame({"id": range(4000), "exposure": 5.0, "claim_count": random.poisson(5 * truth)})
    return Cells.from_frame(rows, ["id"], "frequency"), truth, random


def test_the_double_lift_knows_the_true_prices_whatever_their_level():
    cells, truth, _ = held_out(0)
    lift = double_lift(cells, 3 * truth, np.sqrt(truth))
    assert (lift.verdict, double_lift(cells, np.sqrt(truth), truth).verdict) == ("better", "worse")
    assert ((lift.bands["actual"] - lift.bands["proposed"]).abs() < 1.5 * lift.bands["margin"]).all()
    assert double_lift(cells, 2 * truth, truth).verdict == "alike"


@pytest.mark.long
def test_prices_that_are_equally_wrong_are_seldom_told_apart():
    def verdict(seed):
        cells, truth, random = held_out(seed)
        return double_lift(cells, *(truth * np.exp(random.normal(0, 0.1, (2, 4000))))).verdict

    assert 0.9 <= np.mean([verdict(seed) == "alike" for seed in range(200)]) <= 0.99
