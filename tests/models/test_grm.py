import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from tariff_models import (
    AliasedError,
    Cells,
    Factor,
    Indicator,
    ModelError,
    NotApplicableError,
    Tariff,
    Value,
    fit_grm,
    search_grm,
)
from tariff_models.grm import search
from tariff_models.grm.equivalence import Equivalence
from tests.models.portfolios import AUSTRIAN_TRUTH, POWER, YOUNG_MEN, austrian_motor, cells_of, grid, portfolio
from tests.models.sweep import sweep
from tests.shared import shared, swedish_motor, swedish_reference


@pytest.mark.parametrize("number", range(10))
def test_reference_maxima_and_rates(number):
    row, reference = pd.read_csv(shared("reference/swedish_motor_grm.csv")).iloc[number], swedish_reference()
    free = bool(row["family"] == "lognormal" and row["power"] != 2)
    cells = swedish_motor(row["target"])
    fit = fit_grm(cells, row["family"], ["Zone", "Make"], ["Kilometres", "Bonus"], power="estimate" if free else None)
    assert len(cells) == row["cells"]
    assert fit.statistics["log_likelihood"] == approx(row["log_likelihood"], abs=1e-3)
    for name in ("dispersion", "power"):
        assert fit.statistics[name] == approx(row[name], rel=5e-5, nan_ok=True)
    expected = reference[f"{row['target']}.grm.{row['family']}{'_free_power' * free}"].dropna()
    np.testing.assert_allclose(fit.predict(reference)[expected.index], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("column", "family", "power"), [("pure_premium.tweedie_1.5", "tweedie", 1.5), ("severity.gamma", "gamma", None)]
)
def test_reference_multiplicative_rates(column, family, power):
    reference = swedish_reference().dropna(subset=column)
    fit = fit_grm(swedish_motor(column.split(".")[0]), family, power=power)
    np.testing.assert_allclose(fit.predict(reference), reference[column], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("additive", [False, True])
@pytest.mark.parametrize(
    ("family", "target", "peer"),
    [
        ("normal", "severity", sm.families.Gaussian),
        ("gamma", "severity", sm.families.Gamma),
        ("inverse_gaussian", "severity", sm.families.InverseGaussian),
        ("poisson", "frequency", sm.families.Poisson),
        ("modified_poisson", "pure_premium", sm.families.Poisson),
        ("tweedie", "pure_premium", lambda link: sm.families.Tweedie(link, 1.5)),
    ],
)
def test_the_two_ends_agree_with_statsmodels(family, target, peer, additive):
    bases = [Factor(name, base=f"{name}0") for name in "abc"]
    cells = Cells.from_frame(portfolio(2, a=3, b=4, c=5), bases, target)
    fit = fit_grm(cells, family, list("abc") if additive else [], power=1.5 if family == "tweedie" else None)
    design = sm.add_constant(pd.get_dummies(cells.levels_frame(), drop_first=True, dtype=float)).to_numpy()
    link = sm.families.links.Identity() if additive else sm.families.links.Log()
    model = sm.GLM(cells.observed, design, peer(link), var_weights=cells.weight)
    options = {"tol": 1e-11, "tol_criterion": "params", "maxiter": 500}
    expected = model.fit(scale=1.0 if family == "poisson" else "X2", **options)

    ours = fit.parameters[~fit.parameters["level"].isin(["a0", "b0", "c0"])]
    scale = 1 if additive else ours["estimate"]
    assert list(ours["estimate"] if additive else np.log(ours["estimate"])) == approx(expected.params, rel=1e-6)
    assert list(ours["std_error"] / scale) == approx(expected.bse, rel=1e-6)
    scores = model.score_obs(expected.params, scale=expected.scale)
    bread, outer = (
        np.linalg.inv(model.hessian(expected.params, scale=expected.scale, observed=True)),
        scores.T @ scores,
    )
    assert list(ours["std_error_outer_product"] / scale) == approx(np.sqrt(np.diag(np.linalg.inv(outer))), rel=1e-5)
    assert list(ours["std_error_sandwich"] / scale) == approx(np.sqrt(np.diag(bread @ outer @ bread)), rel=1e-5)
    wald = expected.wald_test(np.eye(design.shape[1])[1:3], scalar=True)
    assert fit.tables["tests"]["wald"][0] == approx(wald.statistic, rel=1e-5)


@pytest.mark.parametrize(
    ("family", "peer"), [("negative_binomial", sm.NegativeBinomialP), ("lagrange_poisson", sm.GeneralizedPoisson)]
)
def test_overdispersed_counts_agree_with_statsmodels(family, peer):
    # With equal weights, ours are statsmodels' NB2 and GP1.
    frame = portfolio(3, a=3, b=4, c=9).assign(exposure=1.0)
    cells = Cells.from_frame(frame, [Factor(name, base=f"{name}0") for name in "abc"], "frequency")
    design = sm.add_constant(pd.get_dummies(cells.levels_frame(), drop_first=True, dtype=float)).to_numpy()
    expected = peer(cells.observed, design).fit(method="bfgs", maxiter=2000, gtol=1e-7, disp=0)
    fit = fit_grm(cells, family)
    ours = fit.parameters.query("log_std_error > 0")
    assert fit.statistics["log_likelihood"] == approx(expected.llf, abs=1e-6)
    assert list(np.log(ours["estimate"])) == approx(expected.params[:-1], abs=1e-5)
    assert list(ours["log_std_error"]) == approx(expected.bse[:-1], rel=1e-4)


def test_likelihood_ratio_is_the_drop_in_poisson_deviance():
    frame = portfolio(4)
    deviances = [
        sm.GLM.from_formula(formula, frame, family=sm.families.Poisson(), exposure=frame["exposure"]).fit().deviance
        for formula in ("claim_count ~ a + c", "claim_count ~ a + b + c")
    ]
    test = fit_grm(cells_of(frame), "poisson", likelihood_ratios=True).tables["tests"].set_index("term").loc["b"]
    assert (test["likelihood_ratio"], test["degrees_of_freedom"]) == approx((deviances[0] - deviances[1], 3))


def test_tweedie_power_and_empirical_variance_power_are_recovered():
    frame = portfolio(5, a=20, b=20, c=10, exposure=20)
    mean, random = frame["truth"] * 1000, np.random.default_rng(5)
    claims = random.poisson(frame["exposure"] * mean**0.4 / (30 * 0.4))
    frame["claim_amount"] = random.gamma(claims * 0.4 / 0.6, 30 * 0.6 * mean**0.6)
    statistics = fit_grm(cells_of(frame, "pure_premium"), "tweedie").statistics
    assert statistics["power"] == approx(1.6, abs=0.03)
    assert statistics["empirical_variance_power"] == approx(1.6, abs=0.15)


ONE_CORNER = Indicator("corner", {"kw": "9", "sex": "F"})


@pytest.mark.parametrize(
    ("base", "moved", "equivalent"),
    [
        (["age"], ["age"], True),  # Table 5, M54.
        (["age", YOUNG_MEN], ["age", YOUNG_MEN], True),  # Table 7, M77.
        (["sex", YOUNG_MEN], ["sex", YOUNG_MEN], True),
        ([Value("kw"), ONE_CORNER], [ONE_CORNER], True),  # Case (b) without case (a).
        (["age", "sex"], ["sex"], False),
        (["age", "sex", YOUNG_MEN], ["sex"], False),  # M76 is not M77.
        ([Value("kw")], [Value("kw")], False),
        ([Value("kw"), YOUNG_MEN], [YOUNG_MEN], False),
    ],
)
def test_equivalence_theorem_in_both_directions(base, moved, equivalent):
    cells, rest = austrian_motor(0), [term for term in base if term not in moved]
    others = [name for name in ("age", "sex") if name not in base]
    before, after = fit_grm(cells, "gamma", base, others), fit_grm(cells, "gamma", rest, others + moved)
    gap = np.abs(before.fitted / after.fitted - 1).max()
    assert gap < 1e-8 if equivalent else gap > 1e-3
    essential = Equivalence(cells, base).essential
    assert (essential(frozenset(range(len(base)))) == essential(frozenset(map(base.index, rest)))) == equivalent


@pytest.mark.parametrize("work", [search.EXHAUSTIVE_WORK, 0])
def test_the_search_finds_the_true_structure(work, monkeypatch):
    monkeypatch.setattr(search, "EXHAUSTIVE_WORK", work)
    for seed in range(5):
        fit = search_grm(austrian_motor(seed), "gamma", terms=[*POWER, YOUNG_MEN])
        assert fit.statistics["search"] == ("exhaustive" if work else "stepwise")
        assert fit.statistics["base"] == "value(kw), value(kw)^2"
        assert fit.statistics["multipliers"] == "age, sex, young_men"


@pytest.mark.slow
def test_intervals_cover_the_truth_95_times_in_100():
    covered = []
    for seed in range(200):
        table = fit_grm(austrian_motor(seed), "gamma", POWER, ["age", "sex", YOUNG_MEN]).parameters
        truth = table["level"].fillna(table["term"]).map(AUSTRIAN_TRUTH)
        covered += list(truth.between(table["lower"], table["upper"])[truth.notna()])
    assert len(covered) == 1200
    assert 0.93 <= np.mean(covered) <= 0.97


def test_the_ranking_keeps_kinds_of_likelihood_apart_and_says_what_does_not_apply():
    cells = cells_of(portfolio(7, exposure=20, a=4, b=4, c=3), "pure_premium")
    assert not cells.observed.all()
    fit = search_grm(cells)
    ranking = fit.tables["ranking"]
    assert len(fit.cells) == 48 and fit.statistics["family"] == "tweedie"
    assert set(ranking.query("likelihood == 'mass at zero'")["family"]) == {"tweedie"}
    assert len(ranking.query("family == 'tweedie'")) == 5  # Of 8 structures, four are one model.
    assert "a; b; c" in set(ranking["equivalent_bases"])
    assert ranking.query("family == 'gamma'")["log_likelihood"].isna().all()
    assert ranking.query("family == 'lognormal'")["reason"].str.contains("would raise the tariff").all()
    assert set(fit.tables["ranking_tests"]["term"]) == set("abc")
    with pytest.raises(NotApplicableError, match="cells without claim cost"):
        fit_grm(cells, "inverse_gaussian")


def test_terms_reproduce_the_fitted_rates():
    fit = fit_grm(austrian_motor(1), "lognormal", [*POWER, ONE_CORNER], ["age", "sex", YOUNG_MEN])
    again = Tariff.from_terms(fit.tariff.terms(), fit.tariff.factors)
    np.testing.assert_allclose(again.rates_of(fit.cells), fit.fitted, rtol=1e-13)


def test_boundaries_are_reported():
    frame = grid(a=2, b=2).assign(exposure=100, claim_count=[0, 10, 10, 60])
    fit = fit_grm(cells_of(frame), "poisson", ["a", "b"])
    assert fit.status == "boundary" and "base of zero at (a = a0, b = b0)" in fit.notes[0]
    frame["claim_count"] = [10, 21, 20, 40]
    for family in ("negative_binomial", "lagrange_poisson"):
        fit = fit_grm(cells_of(frame), family)
        assert fit.status == "boundary" and "Use the family poisson" in fit.notes[0]


def test_impossible_models_are_refused():
    frame = portfolio(8)
    with pytest.raises(AliasedError, match="'a', 'd'"):
        fit_grm(cells_of(frame.assign(d=frame["a"])), "poisson", ["a"], ["d", "b"])
    with pytest.raises(ModelError, match="needs a number for 'a0'"):
        fit_grm(cells_of(frame), "poisson", [Value("a")])
    with pytest.raises(ModelError, match="Did you mean 'gamma'"):
        fit_grm(cells_of(frame), "gama")


@pytest.mark.long
def test_sparse_portfolios_neither_crash_nor_falsely_converge():
    outcomes = sweep(range(30))
    assert outcomes["converged"] > 100
    assert outcomes["falsely converged"] == 0


@pytest.mark.parametrize("target", ["frequency", "pure_premium"])
def test_leaving_out_the_families_that_cannot_win_changes_no_rate(target):
    cells = swedish_motor(target).merged(["Zone", "Bonus"])
    whole, short = (search_grm(cells, tests=False, only_rivals=only) for only in (False, True))
    assert short.fitted == approx(whole.fitted) and len(short.tables["ranking"]) <= len(whole.tables["ranking"])
