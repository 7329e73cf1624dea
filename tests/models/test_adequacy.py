"""Figures from Schmitter's paper, sections 1 and 3 to 5."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from tariff_models import Cells, Factor, claims_for_one_class, sample_adequacy
from tests.models.portfolios import cells_of, portfolio

PAPER = pd.DataFrame(
    {
        "exposure": [500, 1200, 100, 400, 500, 300],
        "claim_count": [42, 37, 1, 101, 73, 14],
        "car": ["small", "medium", "large"] * 2,
        "age": [1, 1, 1, 2, 2, 2],
    }
)


def adequacy(frame, factors=("car", "age"), **options):
    return sample_adequacy(Cells.from_frame(frame, factors, "frequency"), **options)


def cell(result, car, age):
    return result.cells.set_index(["car", "age"]).loc[car, age]


def test_one_class_needs_385_claims():
    assert claims_for_one_class(0.1, 0.95) == 385


def test_large_against_not_large():
    large_cell = cell(adequacy(PAPER.replace({"small": "other", "medium": "other"})), "large", "1")
    assert large_cell["variance_bound"] == approx(0.08290, abs=5e-6)
    # The paper's 0.08217 is a sum of covariances printed to four digits.
    assert large_cell["exact_variance"] == approx(0.08217, abs=1e-5)


def test_three_car_types():
    result = adequacy(PAPER)
    assert result.variance_bound == approx(0.08923, abs=5e-6)
    assert result.exact_variance == approx(0.08224, abs=1e-5)
    assert result.scale_factor == approx(30.88, abs=5e-3)
    assert result.claims_needed == 8276
    assert (result.worst_combination, result.costliest_level) == ("car = large, age = 1", "car = large")
    assert result.bound_holds and not result.adequate


def test_leaving_out_large_cars_needs_2715_claims():
    assert cell(adequacy(PAPER), "medium", "1")["claims_needed"] == approx(2715, abs=1)
    assert adequacy(PAPER, thin_share=0.15).claims_needed_without_thin_levels == approx(2715, abs=1)


def test_the_bound_fails_where_factors_are_associated():
    frame = pd.DataFrame({"car": [0, 0, 1, 1], "age": [0, 1, 0, 1], "claim_count": [5, 100, 100, 5]})
    result = adequacy(frame.assign(exposure=frame["claim_count"] * 10), tolerance=0.3)
    assert result.variance_bound == approx(0.0238, abs=5e-5)
    assert cell(result, "1", "1")["exact_variance"] == approx(0.1048, abs=5e-5)
    assert result.scale_factor < 1
    assert not result.bound_holds and not result.adequate


def test_exact_variances_agree_with_statsmodels():
    frame = portfolio(1, exposure=60, a=5, b=30, c=12)
    design = sm.add_constant(pd.get_dummies(frame[["a", "b", "c"]], drop_first=True, dtype=float))
    peer = sm.GLM(frame["claim_count"], design, sm.families.Poisson(), exposure=frame["exposure"]).fit(tol=1e-13)
    expected = np.einsum("ij,jk,ik->i", design, peer.cov_params(), design)
    result = sample_adequacy(cells_of(frame), tolerance=0.12)
    assert result.cells["exact_variance"].to_numpy() == approx(expected, rel=1e-6)
    precise = expected <= (np.log(0.88) / 1.959964) ** 2
    assert 0 < precise.mean() < 1
    assert result.precise_exposure_share == approx(frame["exposure"][precise].sum() / frame["exposure"].sum())


def test_single_levels_and_fixed_scales_add_nothing():
    result = adequacy(PAPER.assign(cover="all"), ["cover", Factor("age", fixed={1: 1, 2: 3})])
    assert result.variance_bound == approx(1 / 268)
    assert result.exact_variance == approx(1 / 268)


@pytest.mark.parametrize("claims", [[42, 37, 0, 101, 73, 0], [0] * 6])
def test_a_level_without_claims_makes_the_bound_infinite(claims):
    result = adequacy(PAPER.assign(claim_count=claims))
    assert result.variance_bound == result.claims_needed == result.exact_variance == np.inf
    assert not result.adequate
