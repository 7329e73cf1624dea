import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from tariff_models import (
    AliasedError,
    Cells,
    Factor,
    ModelError,
    NotApplicableError,
    NotConvergedError,
    bailey_simon,
    marginal_totals,
    ml_special,
)
from tests.models.portfolios import cells_of, grid, portfolio
from tests.shared import shared, swedish_motor, swedish_reference

METHODS = [bailey_simon, marginal_totals, ml_special]
each_method = pytest.mark.parametrize("method", METHODS)
seeds, targets = st.integers(0, 10**6), st.sampled_from(["frequency", "severity", "pure_premium"])


@pytest.fixture(scope="module")
def motorcycle():
    rows = pd.read_csv(shared("data/swedish_motorcycle.csv"))
    rows["age"], rows["bonus"] = np.digitize(rows["fordald"], [2, 5]), np.digitize(rows["bonuskl"], [3, 5])
    return Cells.from_frame(
        rows, ["zon", "mcklass", "age", "bonus"], "frequency", exposure="duration", claim_count="antskad"
    )


@pytest.mark.parametrize(
    ("method", "chi_square", "balance"),
    [(bailey_simon, 333.0782, 1.238937), (marginal_totals, 548.6578, 1), (ml_special, 527.6484, 1)],
)
def test_motorcycle_measures(motorcycle, method, chi_square, balance):
    measures = method(motorcycle).measures
    assert measures["chi_square"] == approx(chi_square, abs=5e-5)
    assert measures["balance"] == approx(balance, abs=5e-7)


def test_motorcycle_relativities(motorcycle):
    fit = marginal_totals(motorcycle)
    zones = fit.parameters.query("factor == 'zon'")
    assert (len(motorcycle), motorcycle.claims.sum()) == (406, approx(697))
    assert fit.parameters["estimate"][0] == approx(0.002345, abs=5e-7)
    assert list(zones["estimate"]) == approx([5.156192, 2.725123, 1.708518, 1, 0.906778, 1.035100, 0.727880], abs=5e-7)
    assert zones["log_std_error"].iloc[0] == approx(0.103966, abs=5e-7)
    assert not fit.statistics["chi_square_test_reliable"]


@pytest.mark.parametrize(
    ("method", "chi_square", "balance"),
    [(bailey_simon, 2880.4286, 1.012726), (marginal_totals, 3002.5813, 1), (ml_special, 3037.1221, 1)],
)
def test_swedish_motor_measures(method, chi_square, balance):
    measures = method(swedish_motor("frequency")).measures
    assert measures["chi_square"] == approx(chi_square, abs=5e-5)
    assert measures["balance"] == approx(balance, abs=5e-7)


@each_method
@pytest.mark.parametrize("target", ["frequency", "pure_premium"])
def test_swedish_motor_rates(method, target):
    reference = swedish_reference()
    rates = method(swedish_motor(target)).predict(reference)
    np.testing.assert_allclose(rates, reference[f"{target}.{method.__name__}"], rtol=1e-5)


@given(seeds, targets)
def test_balance_identities(seed, target):
    cells = cells_of(portfolio(seed), target)
    minimum, totals, special = (method(cells) for method in METHODS)
    assert (minimum.marginals["balance"] >= 1 - 1e-12).all()
    assert minimum.measures["chi_square"] == approx(2 * (minimum.measures["balance"] - 1) * cells.claims.sum())
    assert minimum.measures["chi_square"] <= min(totals.measures["chi_square"], special.measures["chi_square"])
    assert totals.marginals["balance"].to_numpy() == approx(1, abs=1e-10)
    assert special.measures["balance"] == approx(1, abs=1e-10)


@given(seeds, st.sampled_from(METHODS))
def test_row_order_level_names_and_units_change_nothing(seed, method):
    frame = portfolio(seed)
    other = frame.sample(frac=1, random_state=seed).replace({"a0": "z", "b2": "007"})
    other = other.assign(claim_amount=other["claim_amount"] * 1e8, exposure=other["exposure"] * 1e-8)
    rates = method(cells_of(other, "pure_premium")).predict(other).sort_index()
    np.testing.assert_allclose(rates / 1e16, method(cells_of(frame, "pure_premium")).predict(frame), rtol=1e-9)


@given(seeds)
def test_fitting_rows_equals_fitting_their_cells(seed):
    rows = portfolio(seed, a=3, b=4, d=6)
    whole = cells_of(rows)
    unsummed = Cells(whole.factors[:2], whole.codes[:2], whole.weight, whole.observed, "frequency")
    summed = cells_of(rows.drop(columns="d"))
    np.testing.assert_allclose(
        marginal_totals(unsummed).predict(rows), marginal_totals(summed).predict(rows), rtol=1e-9
    )


def test_diagnostics_of_a_table_worked_by_hand():
    frame = grid(a=2, b=2).assign(exposure=100, claim_count=[10, 20, 30, 40])
    fit = marginal_totals(cells_of(frame))  # Expected counts are row total * column total / 100.
    assert fit.fitted == approx([0.12, 0.18, 0.28, 0.42])
    peer = stats.chi2_contingency([[10, 20], [30, 40]], correction=False)
    assert (fit.measures["chi_square"], fit.statistics["chi_square_p_value"]) == approx(peer[:2])
    assert fit.statistics["degrees_of_freedom"] == 1 and fit.statistics["chi_square_test_reliable"]
    assert fit.measures["variance_reduction"] == approx(1 - 16 / 500)
    assert fit.measures["average_error"] == approx(8 / 100)
    assert list(fit.marginals["variance_reduction"]) == approx([1 - 8 / 250] * 4)


def test_size_requirement():
    frame = grid(a=3, b=2).assign(exposure=100, claim_count=[1, 2, 80, 10, 10, 80])
    assert list(marginal_totals(cells_of(frame)).marginals["meets_size_requirement"]) == [False] * 5
    frame["claim_count"] = [1, 2, 60, 40, 40, 60]  # Chi-square is about 8, so a level needs 12 claims.
    assert list(marginal_totals(cells_of(frame)).marginals["meets_size_requirement"]) == [False] + [True] * 4


@each_method
def test_a_claim_free_level_gets_zero_and_leaves_the_others_exact(method):
    frame = portfolio(2)
    frame.loc[frame["b"] == "b1", "claim_count"] = 0
    fit, rest = method(cells_of(frame)), frame[frame["b"] != "b1"]
    row = fit.parameters.query("level == 'b1'").iloc[0]
    assert fit.converged and row["estimate"] == 0 and np.isnan(row["upper"])
    assert "'b1' of 'b' had no claims" in fit.summary()
    np.testing.assert_allclose(fit.predict(rest), method(cells_of(rest)).predict(rest), rtol=1e-9)


def test_a_claim_free_base_level_gives_way():
    frame = grid(a=3).assign(exposure=[100, 10, 20], claim_count=[0, 1, 4])
    assert list(marginal_totals(cells_of(frame)).parameters["estimate"]) == approx([0.2, 0, 0.5, 1])


@each_method
def test_nested_factors_and_disconnected_blocks_are_named(method):
    frame = portfolio(3, a=4, b=4, c=2)
    with pytest.raises(AliasedError, match="tell 'a', 'd' apart"):
        method(cells_of(frame.assign(d=frame["a"] < "a2")))
    with pytest.raises(AliasedError, match="tell 'a', 'b' apart"):
        method(cells_of(frame[(frame["a"] < "a2") == (frame["b"] < "b2")]))


@each_method
def test_degenerate_tables_fit_without_tests(method):
    frame = grid(a=3, b=1).assign(exposure=[10, 20, 40], claim_count=[1, 3, 4], claim_amount=[5, 7, 9])
    fit = method(cells_of(frame, "pure_premium"))
    assert fit.converged and fit.fitted == approx([0.5, 0.35, 0.225])
    assert np.isnan(fit.statistics["dispersion"]) and not (fit.parameters["std_error"] > 0).any()
    assert "chi_square_p_value" not in method(cells_of(frame)).statistics


@each_method
def test_a_maximum_at_infinity_is_not_called_converged(method):
    frame = grid(a=2, b=2).assign(exposure=10, claim_count=[5, 0, 0, 7]).drop(index=2)
    fit = method(cells_of(frame))
    assert fit.status == "boundary"
    with pytest.raises(NotConvergedError, match="a = a0, b = b1"):
        fit.predict(frame)


def test_recoveries():
    frame = portfolio(4)
    frame.loc[0, "claim_amount"] = -500
    cells = cells_of(frame, "pure_premium")
    assert marginal_totals(cells).marginals["balance"].to_numpy() == approx(1)
    for method in (bailey_simon, ml_special):
        with pytest.raises(NotApplicableError, match="a = a0, b = b0, c = c0"):
            method(cells)
    frame.loc[frame["b"] == "b0", "claim_amount"] = -1
    with pytest.raises(NotApplicableError, match="'b0' of 'b'"):
        marginal_totals(cells_of(frame, "pure_premium"))


def test_fixed_scale_and_chosen_base():
    frame = grid(a=2, b=2).assign(exposure=100, claim_count=[10, 20, 30, 60])
    factors = [Factor("a", base="a1"), Factor("b", fixed={"b0": 1, "b1": 3})]
    fit = marginal_totals(Cells.from_frame(frame, factors, "frequency"))
    assert list(fit.parameters["estimate"]) == approx([90 / 400, 1 / 3, 1, 1, 3])


def test_claims_without_exposure_stay_in_their_cell():
    frame = pd.DataFrame({"a": ["x", "x", "y"], "exposure": [10, 0, 0], "claim_count": [1, 1, 3]})
    cells = cells_of(frame)
    assert cells.observed == approx([0.2])
    assert "claim_count of 3" in cells.notes[0]


def test_bad_frames_and_unseen_levels_are_explained():
    frame = portfolio(5)
    with pytest.raises(ModelError, match="Did you mean 'exposure'"):
        Cells.from_frame(frame, ["a"], exposure="exposur")
    with pytest.raises(ModelError, match="holds nan in row 3"):
        cells_of(frame.assign(exposure=frame["exposure"].mask(frame.index == 3)))
    fit, new = marginal_totals(cells_of(frame)), frame.head(1).assign(a="new")
    with pytest.raises(ModelError, match="1 rows have levels of 'a' that the tariff lacks: 'new'"):
        fit.predict(new)
    assert fit.predict(new, unseen="null").isna().all()
    assert fit.predict(new, unseen="base")[0] == fit.predict(new.assign(a=fit.tariff.factor("a").base))[0]


def test_a_factor_of_many_levels_balances():
    fit = marginal_totals(cells_of(portfolio(6, a=400, b=3, c=300, exposure=3)))
    assert fit.marginals["balance"].to_numpy() == approx(1, abs=1e-9)


def test_the_library_imports_neither_dagster_nor_duckdb():
    code = "import sys, tariff_models; print({'dagster', 'duckdb', 'tariff_pipeline'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
