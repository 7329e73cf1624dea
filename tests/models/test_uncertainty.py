"""Coverage of intervals and sizes of tests, by simulation."""

from functools import partial

import numpy as np
import pytest

import tariff_models as tm
from tariff_models.interaction.anova import calibrated_test
from tests.models.portfolios import cells_of, grid


def coverage(method, draw, draws):
    """The true relativities are all 1."""
    covered = []
    for seed in range(draws):
        multipliers = method(draw(np.random.default_rng(seed))).parameters.query(
            "log_std_error > 0 and kind == 'multiplier'"
        )
        covered += list((multipliers["lower"] <= 1) & (multipliers["upper"] >= 1))
    return np.mean(covered)


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.marginal_totals, partial(tm.fit_grm, family="poisson")])
@pytest.mark.parametrize("dispersion", [1, 10])
def test_intervals_allow_for_overdispersion_beside_a_thin_cell(method, dispersion):
    frame = grid(a=6, b=5).assign(exposure=[0.5] + [5000] * 29)

    def draw(random):
        return cells_of(frame.assign(claim_count=dispersion * random.poisson(0.1 * frame["exposure"] / dispersion)))

    assert 0.93 <= coverage(method, draw, 150) <= 0.97


@pytest.mark.long
@pytest.mark.parametrize("method", [tm.marginal_totals, partial(tm.fit_grm, family="gamma")])
@pytest.mark.parametrize("columns", [2, 3])
def test_small_tables_get_students_intervals(method, columns):
    frame = grid(a=2, b=columns).assign(exposure=1000)

    def draw(random):
        return cells_of(frame.assign(claim_amount=random.gamma(400, 100, len(frame))), "pure_premium")

    assert 0.93 <= coverage(method, draw, 300) <= 0.97


def test_adequacy_allows_for_overdispersion():
    frame = grid(a=6, b=5).assign(exposure=3000)
    poisson, clustered = (
        tm.sample_adequacy(cells_of(frame.assign(claim_count=k * np.random.default_rng(0).poisson(300 / k, 30))))
        for k in (1, 10)
    )
    assert poisson.adequate and poisson.dispersion == 1 and clustered.bound_holds
    assert not clustered.adequate and clustered.dispersion > 5


@pytest.mark.long
@pytest.mark.parametrize(("rows", "columns"), [(6, 6), (6, 12)])
def test_the_calibrated_test_keeps_its_size_on_additive_poisson_counts(rows, columns):
    random, frame, rejected = np.random.default_rng(0), grid(a=rows, b=columns), []
    rates = np.add.outer(np.geomspace(0.01, 0.3, rows), np.geomspace(0.01, 0.2, columns)).ravel()
    for seed in range(300):
        exposure = random.lognormal(7, 0.7, len(frame))
        cells = cells_of(frame.assign(exposure=exposure, claim_count=random.poisson(rates * exposure)))
        rejected.append(calibrated_test(cells, seed)[0].p_value <= 0.05)
    assert 0.03 <= np.mean(rejected) <= 0.07


@pytest.mark.long
@pytest.mark.parametrize("levels", [2, 3])
def test_a_split_of_noise_is_seldom_recommended_without_a_caveat(levels):
    random, frame, bare = np.random.default_rng(0), grid(a=levels, year=5).assign(exposure=1000), []
    for _ in range(400):
        drawn = frame.assign(claim_count=random.poisson(100, len(frame)))
        result = tm.rank_subdivisions(drawn, ["a"], "frequency", period="year", resamples=0)
        bare.append(len(result.recommended["a"]) > 1 and not any("noise" in note for note in result.notes))
    assert 0 < np.mean(bare) <= 0.07


def test_a_real_split_among_many_levels_has_no_caveat():
    frame = grid(a=60, year=5).assign(exposure=500)
    frame["claim_count"] = np.random.default_rng(0).poisson(np.where(frame.index < 100, 55, 50))
    assert (
        tm.rank_subdivisions(frame, [tm.Factor("a", ordered=True)], "frequency", period="year", resamples=0).p_value
        < 0.05
    )
