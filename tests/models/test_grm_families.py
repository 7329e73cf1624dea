"""Each likelihood against an independent formula, and each derivative against differences."""

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

from tariff_models import Value, fit_grm
from tariff_models.estimation.chi_square import MinimumChiSquare, NormalWithPoissonVariance
from tariff_models.estimation.quasi import QuasiLikelihood, unit_deviance
from tariff_models.estimation.solver import observed_information
from tariff_models.estimation.structure import Structure
from tariff_models.grm import families, joint_families
from tests.models.portfolios import cells_of, portfolio

OBJECTIVES = [
    *((QuasiLikelihood(power), []) for power in (0, 1, 1.4, 2, 3)),
    (MinimumChiSquare(), []),
    (NormalWithPoissonVariance(), [0.3]),
    (joint_families.Lognormal(2.0), [2.0]),
    (joint_families.Lognormal(1.3), [1.0]),
    (joint_families.Lognormal(None), [1.0, 1.6]),
    (joint_families.NegativeBinomial(), [1.0]),
    (joint_families.LagrangePoisson(), [-1.0]),
]


def differences(function, at, step=1e-6):
    return np.array([(function(at + e) - function(at - e)) / (2 * step) for e in np.eye(len(at)) * step])


@pytest.mark.parametrize(("objective", "extra"), OBJECTIVES)
@pytest.mark.parametrize("base", [[], ["a", Value("d", 2)]])
def test_gradient_and_hessian(objective, extra, base):
    frame = portfolio(0, a=3, b=4, c=2, d=3)
    cells = cells_of(frame.assign(d=frame["d"].str[1:]))
    structure, y, w = Structure(cells, base, ["b", "c"]), cells.observed, cells.weight
    at = np.append(structure.start().coefficients, extra)
    at += np.random.default_rng(0).uniform(0, 0.005, len(at))

    def split(theta):
        return structure.at(theta[: structure.width]), theta[structure.width :]

    def value(theta):
        mean, rest = split(theta)
        return objective.terms(y, w, mean.rate, rest).sum()

    def gradient(theta):
        mean, rest = split(theta)
        slopes = objective.derivatives(y, w, mean.rate, rest)
        return np.append(structure.gradient(mean, slopes.score), slopes.extra_score.sum(axis=1))

    mean, rest = split(at)
    hessian = -observed_information(structure, mean, objective.derivatives(y, w, mean.rate, rest))
    assert gradient(at) == approx(differences(value, at), rel=1e-5, abs=1e-4)
    assert hessian == approx(differences(gradient, at), rel=1e-5, abs=1e-4)


EXPONENTIAL = [
    families.Normal(),
    families.ModifiedPoisson(),
    families.Gamma(),
    families.InverseGaussian(),
    families.Tweedie(1.6),
]


@pytest.mark.parametrize("family", EXPONENTIAL)
def test_derivatives_in_the_dispersion(family):
    y, w = np.array([0.01, 1.0, 30.0]), np.array([0.2, 3.0, 500.0])
    numeric = differences(lambda log_v: np.array(family.saturated(y, w, np.exp(log_v[0]))), np.array([0.4]), 1e-4)[0]
    assert family.saturated(y, w, np.exp(0.4))[1:] == approx(tuple(numeric[:2]), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("weight", [0.01, 1, 40, 3000, 200_000])
def test_tweedie_is_a_poisson_mixture_of_gammas(power, weight):
    y, f, v = 2.1, 2.0, 0.7
    claims, shape = weight * f ** (2 - power) / (v * (2 - power)), (2 - power) / (power - 1)
    n = np.arange(1, 2 * claims + 500)
    mixture = special.logsumexp(
        stats.poisson.logpmf(n, claims) + stats.gamma.logpdf(y, n * shape, scale=f / (claims * shape))
    )
    ours = families.Tweedie(power).saturated(np.array([y]), np.array([weight]), v)[0]
    assert ours - weight * unit_deviance(y, f, power) / (2 * v) == approx(mixture, abs=1e-6)


def lognormal(y, w, f, v):
    z = np.log1p(v / w)
    return stats.lognorm.logpdf(y, np.sqrt(z), scale=f * np.exp(-z / 2))


@pytest.mark.parametrize(
    ("family", "target", "density"),
    [
        ("normal", "severity", lambda y, w, f, v: stats.norm.logpdf(y, f, np.sqrt(v / w))),
        ("gamma", "severity", lambda y, w, f, v: stats.gamma.logpdf(y, w / v, scale=f * v / w)),
        ("inverse_gaussian", "severity", lambda y, w, f, v: stats.invgauss.logpdf(y, f * v / w, scale=w / v)),
        ("lognormal", "severity", lognormal),
        ("poisson", "frequency", lambda y, w, f, v: stats.poisson.logpmf(np.round(w * y), w * f)),
        (
            "negative_binomial",
            "frequency",
            lambda y, w, f, v: stats.nbinom.logpmf(np.round(w * y), w / v, 1 / (1 + v * f)),
        ),
    ],
)
def test_log_likelihood_and_scaled_deviance_agree_with_scipy(family, target, density):
    cells = cells_of(portfolio(2, exposure=3000, a=3, b=4, c=3), target)
    fit = fit_grm(cells, family, ["a"], ["b"])
    y, w, v = cells.observed, cells.weight, fit.statistics["dispersion"]
    expected = density(y, w, fit.fitted, v).sum()
    assert fit.statistics["log_likelihood"] == approx(expected, abs=1e-7)
    assert fit.statistics["scaled_deviance"] == approx(2 * (density(y, w, y, v).sum() - expected))
    assert fit.statistics["bic"] == approx(expected - (6 + (family != "poisson")) / 2 * np.log(36))
