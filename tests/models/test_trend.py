"""Trends, net of the change in mix."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

from tariff_models import Cells
from tariff_models.trend import trend


def book(random, years, shocks=0.0, rows=4000):
    """The young grow from a tenth to half of it. Frequency falls by 3% a year, and sizes rise by 5%."""
    year = random.integers(years, size=rows)
    young = random.random(rows) < 0.1 + 0.4 * year / (years - 1)
    rate = 0.3 * 2.0**young * 0.97**year * np.exp(shocks * random.normal(size=years))[year]
    count = random.poisson(rate)
    amount = random.gamma(count * 1.5, 100 * 1.4**young * 1.05**year)
    return pd.DataFrame(
        {"year": 2020 + year, "young": young, "exposure": 1.0, "claim_count": count, "claim_amount": amount}
    )


def test_a_change_of_mix_is_no_trend():
    frame = pd.DataFrame({"year": [2020, 2020, 2022, 2022], "young": [0, 1, 0, 1], "exposure": [900, 100, 500, 500]})
    frame["claim_count"] = frame["exposure"] * 2.0 ** frame["young"] * 0.97 ** (frame["year"] - 2020)
    estimate = trend(Cells.from_frame(frame, ["young", "year"], "frequency"))
    assert (estimate.rate, estimate.raw) == approx((-0.03, 0.97 * (1.5 / 1.1) ** 0.5 - 1))


def test_two_years_agree_with_a_poisson_glm():
    frame = book(np.random.default_rng(0), 2)
    glm = smf.glm("claim_count ~ young + I(year - 2020)", frame, family=sm.families.Poisson()).fit(tol=1e-12)
    estimate = trend(Cells.from_frame(frame, ["young", "year"], "frequency"))
    assert np.log1p(estimate.interval) == approx(glm.conf_int().iloc[-1].to_numpy(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "truth", "shocks", "least"),
    [("frequency", -0.03, 0, 0.93), ("severity", 0.05, 0, 0.93), ("frequency", -0.03, 0.15, 0.85)],
)
def test_the_intervals_cover_the_true_trend(target, truth, shocks, least):
    """Years that scatter by themselves, as with the weather, leave few points to judge by. The docs give that limit."""
    random = np.random.default_rng(1)
    intervals = [
        trend(Cells.from_frame(book(random, 5, shocks), ["young", "year"], target)).interval for _ in range(300)
    ]
    assert least <= np.mean([low < truth < high for low, high in intervals]) <= 0.99
