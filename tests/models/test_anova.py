"""The paper's fire and motor examples, with its miscalculated figures corrected."""

import numpy as np
import pytest
from pytest import approx

from tariff_models import AliasedError, Cells, Factor, anova, bailey_simon
from tariff_models.interaction.calibrated import AdditiveTable
from tariff_models.interaction.product_term import ProductTerm, best_scores
from tests.models.portfolios import cells_of, grid, portfolio

FIRE = (
    [[1.200, 1.006, 1.177], [0.911, 0.886, 1.177], [0.939, 0.977, 0.778]],
    [[320.4, 54.2, 37.5], [677.0, 62.7, 100.2], [194.3, 17.1, 40.9]],
)
MOTOR = (
    [
        [0.786, 1.016, 1.115, 1.358],
        [1.071, 1.079, 1.410, 1.642],
        [1.212, 1.285, 1.450, 1.885],
        [1.269, 1.747, 1.519, 1.784],
        [2.050, 2.192, 2.412, 2.853],
    ],
    [[2758, 131, 164, 274], [64, 4, 5, 9], [247, 16, 20, 38], [131, 7, 10, 22], [157, 18, 21, 57]],
)


def table(rates, weights):
    rates, weights = np.array(rates), np.broadcast_to(weights, np.shape(rates))
    frame = grid(**dict(zip("abcd", rates.shape, strict=False)))
    return cells_of(frame.assign(exposure=weights.ravel(), claim_amount=(rates * weights).ravel()), "pure_premium")


@pytest.mark.parametrize(
    ("data", "mean", "rows", "columns", "first_row", "f", "chi_squares", "p_value"),
    [
        (
            FIRE,
            1.0,
            [1.1724, 0.9409, 0.9155],
            [0.9933, 0.9462, 1.0856],
            [1.1860, 1.1070, 1.1416],
            15.854,
            (1.0107, 5.9887),
            0.68,
        ),
        (
            MOTOR,
            1.0062,
            [0.8584, 1.1547, 1.3101, 1.3700, 2.2711],
            [0.9007, 1.1912, 1.2943, 1.6509],
            [0.7814, 1.0015, 1.0964, 1.3549],
            20.500,
            (3.0432, 6.8095),
            0.17,
        ),
    ],
)
def test_the_papers_examples(data, mean, rows, columns, first_row, f, chi_squares, p_value):
    cells = table(*data)
    fit = anova(cells)
    effects = fit.parameters.query("kind == 'base'")["estimate"].to_numpy()
    assert effects[0] == approx(mean, abs=5e-5)
    assert effects[0] + effects[1:] == approx(rows + columns, abs=5e-5)
    assert fit.fitted[: len(first_row)] == approx(first_row, abs=5e-5)
    assert fit.statistics["f_statistic"] == approx(f, abs=5e-4)
    assert (fit.measures["chi_square"], bailey_simon(cells).measures["chi_square"]) == approx(chi_squares, abs=5e-5)
    assert fit.statistics["tabled_p_value"] < 0.05
    assert fit.statistics["p_value"] == approx(p_value, abs=0.05)
    assert fit.statistics["additive_balance"] == approx(1)
    assert fit.statistics["additive_squared_error"] > fit.measures["squared_error"]


def test_with_equal_weights_the_product_term_is_the_leading_singular_pair():
    rates = np.random.default_rng(0).uniform(1, 2, (6, 5))
    additive = rates.mean(axis=0) + rates.mean(axis=1)[:, None] - rates.mean()
    u, s, v = np.linalg.svd(rates - additive)
    assert anova(table(rates, 3.0)).fitted == approx((additive + s[0] * np.outer(u[:, 0], v[0])).ravel(), abs=1e-7)


@pytest.mark.parametrize("shape", [(3, 4, 2), (3, 2, 4, 3)])
def test_an_exact_n_way_product_is_recovered(shape):
    random = np.random.default_rng(1)
    scores = np.ix_(*(s - s.mean() for s in (random.normal(size=n) for n in shape)))
    rates = 20 + sum(np.ix_(*(random.normal(size=n) for n in shape))) + np.prod(np.broadcast_arrays(*scores), axis=0)
    assert anova(table(rates, 1.0)).fitted == approx(rates.ravel(), abs=1e-7)


def test_incomplete_tables_count_occupied_cells():
    frame = portfolio(2, a=6, b=5).drop(index=[3, 7, 20])
    fit = anova(cells_of(frame))
    assert fit.converged and fit.statistics["degrees_of_freedom"] == 27 - 10 - 1


def test_scores_without_a_limit_fail_early(monkeypatch):
    """No product gives [[0, 1], [1, ?]], but one comes ever closer as the empty cell grows."""
    term, sweeps = ProductTerm([np.array([0, 0, 1]), np.array([0, 1, 0])], [2, 2], np.ones(3)), []
    sweep = term.sweep
    monkeypatch.setattr(term, "sweep", lambda *arguments: sweeps.append(1) or sweep(*arguments))
    monkeypatch.setattr("tariff_models.interaction.product_term.RUNAWAY", 50)
    assert not best_scores(term, np.array([0.0, 1, 1]))[1] and len(sweeps) < 400


def test_no_degrees_of_freedom_no_test():
    for cells in (table([[1, 2], [3, 7]], 1.0), table([1, 2, 4], 1.0)):
        fit = anova(cells)
        assert np.isnan(fit.statistics["p_value"]) and np.isnan(fit.statistics["f_statistic"])
        assert "no test of interaction" in fit.notes[-1]
        assert fit.fitted == approx(cells.observed)


def test_negative_rates_are_named_and_aliased_factors_refused():
    fit = anova(table([[-1, 1, 2], [4, 5, 7], [5, 8, 9]], 1.0))
    assert fit.statistics["cells_not_positive"] == 1 and "(a = a0, b = b0)" in fit.notes[0]
    frame = portfolio(3)
    with pytest.raises(AliasedError):
        anova(cells_of(frame.assign(d=frame["a"])))


def test_a_fixed_scale_multiplies_the_whole_rate():
    frame = portfolio(4)
    fit = anova(Cells.from_frame(frame, ["a", "b", Factor("c", fixed={"c0": 1, "c1": 2})], "frequency"))
    assert fit.fitted[1::2] == approx(2 * fit.fitted[::2])


def unbalanced(random, shape):
    weight = random.lognormal(3, 1, shape)
    rates = 10 + sum(np.ix_(*(random.normal(size=n) for n in shape))) + random.normal(size=shape) / np.sqrt(weight)
    return rates, weight


@pytest.mark.long
@pytest.mark.parametrize("shape", [(3, 3), (5, 4), (3, 3, 2)])
def test_without_interaction_the_calibrated_test_rejects_one_in_twenty(shape):
    random, rejected = np.random.default_rng(5), []
    for seed in range(600):
        rates, weight = unbalanced(random, shape)
        codes = np.indices(shape).reshape(len(shape), -1)
        rejected.append(AdditiveTable(codes, weight.ravel()).test(rates.ravel(), seed).p_value <= 0.05)
    assert 0.03 <= np.mean(rejected) <= 0.07


def test_a_planted_interaction_is_found_and_its_pair_ranks_first():
    random = np.random.default_rng(6)
    for _ in range(5):
        rates, weight = unbalanced(random, (5, 4, 6))
        fit = anova(table(rates + np.outer([-1, -1, 0, 1, 1], [1, 0, -1, 1, 0, -1])[:, None] * 0.5, weight))
        first = fit.tables["pairs"].iloc[0]
        assert fit.statistics["p_value"] <= 0.01
        assert (first["first_factor"], first["second_factor"]) == ("a", "c") and first["p_value"] <= 0.01
