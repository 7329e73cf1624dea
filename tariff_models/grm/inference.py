"""Covariances, tests of each term, and the empirical variance power."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tariff_models.arrays import Floats
from tariff_models.dispersion import Dispersion, overdispersion
from tariff_models.errors import ModelError
from tariff_models.estimation.linear import cholesky, inverse, sandwich
from tariff_models.estimation.quasi import QuasiLikelihood, pearson_dispersion
from tariff_models.estimation.results import student, term_spans
from tariff_models.estimation.solver import bordered, observed_information
from tariff_models.estimation.structure import Structure
from tariff_models.grm.families import JointFamily
from tariff_models.grm.likelihood import Distribution, Maximum, maximum_likelihood
from tariff_models.terms import Term

Covariance = Literal["information", "outer_product", "sandwich"]


def covariances(found: Maximum) -> dict[Covariance, Floats]:
    """The inverse information F^-1, the inverse outer product J^-1, and White's F^-1 J F^-1.

    An exponential family takes the expected information and Pearson's dispersion, as R and statsmodels do:
    the likelihood's own dispersion is too small where many cells have no claims.
    """
    structure, mean, family = found.structure, found.solution.mean, found.family
    y, w, f = structure.cells.observed, structure.cells.weight, mean.rate
    objective = family if isinstance(family, JointFamily) else QuasiLikelihood(family.power)
    slopes = objective.derivatives(y, w, f, found.solution.extra)
    bread = observed_information(structure, mean, slopes)
    scores = slopes.extra_score
    mixed = scores * slopes.score if len(scores) else scores
    outer = bordered(structure, mean, structure.information(mean, slopes.score**2), mixed, scores @ scores.T)
    if len(y) <= structure.width:
        outer = np.full(outer.shape, np.nan)  # The residuals are zero by construction.
    robust = sandwich(bread, outer)
    if isinstance(family, JointFamily):
        return {"information": inverse(bread), "outer_product": inverse(outer), "sandwich": robust}
    v = dispersion_of(found).value
    expected = structure.information(mean, objective.scoring_weight(w, f, found.solution.extra))
    return {"information": v * inverse(expected), "outer_product": v**2 * inverse(outer), "sandwich": robust}


def dispersion_of(found: Maximum) -> Dispersion:
    """The one that scales an exponential family's covariance, with its degrees of freedom."""
    structure, family, f = found.structure, found.family, found.solution.mean.rate
    cells, freedom = structure.cells, len(structure.cells) - structure.width
    if isinstance(family, JointFamily):
        return Dispersion(found.dispersion, math.inf if found.kind == "counts" else freedom)
    if family.name != "poisson":
        return Dispersion(pearson_dispersion(cells.observed, cells.weight, f, family.power, structure.width), freedom)
    return Dispersion(float(np.average(cells.inflation, weights=cells.weight * f)))


def beyond_poisson(found: Maximum) -> Dispersion:
    """The Poisson family's standard errors are its own, but its intervals allow for counts that vary more."""
    cells, rates = found.structure.cells, found.solution.mean.rate
    return overdispersion(cells, rates, found.structure.width) if found.family.name == "poisson" else Dispersion()


def quantile_of(found: Maximum) -> float:
    """Student's. A dispersion that is fitted with the rates is also too small, by the share of cells that they use."""
    if (beyond := beyond_poisson(found)).value > 1:
        return student(beyond.freedom) * math.sqrt(beyond.value)
    freedom = dispersion_of(found).freedom
    biased = isinstance(found.family, JointFamily) and 0 < freedom < math.inf
    return student(freedom) * (math.sqrt(len(found.structure.cells) / freedom) if biased else 1.0)


def wald_tests(found: Maximum, covariance: Floats) -> pd.DataFrame:
    """Whether all of a term's coefficients could be zero."""
    rows = []
    for kind, part, span in term_spans(found.structure):
        if part.term is not None and part.width:
            estimate, block = found.solution.mean.coefficients[span], cholesky(covariance[span, span])
            wald = float(estimate @ block.solve(estimate)) if block else np.nan
            rows.append((str(part.term), kind, part.width, wald, chdtrc(part.width, wald)))
    return pd.DataFrame(rows, columns=["term", "part", "degrees_of_freedom", "wald", "wald_p_value"])


def likelihood_ratio_tests(found: Maximum, without: Callable[[Term], Maximum | None] | None = None) -> pd.DataFrame:
    """Refit without each term in turn, unless `without` knows that fit."""
    structure, rows = found.structure, []
    for term in (*structure.base, *structure.multipliers):
        reduced = None
        if np.isfinite(found.log_likelihood):
            reduced = without(term) if without else fit_without(found, structure.base, term)
        if reduced is None:
            rows.append((str(term), np.nan, np.nan, np.nan))
            continue
        held = reduced.distribution.power != found.distribution.power
        freedom = found.parameters - held - reduced.parameters
        statistic = 2 * (found.log_likelihood - reduced.log_likelihood)
        p_value = float(chdtrc(freedom, max(statistic, 0))) if freedom else np.nan
        rows.append((str(term), reduced.log_likelihood, statistic, p_value))
    columns = ["term", "log_likelihood_without", "likelihood_ratio", "likelihood_ratio_p_value"]
    return pd.DataFrame(rows, columns=columns)


def fit_without(found: Maximum, base: Sequence[Term], dropped: Term) -> Maximum | None:
    """The terms that are not in `base` multiply. A Tweedie power stays at the value of the full model."""
    full, distribution = found.structure, found.distribution
    if distribution.name == "tweedie":
        distribution = Distribution("tweedie", found.power)
    kept = [term for term in (*full.base, *full.multipliers) if term is not dropped]
    parts = [term for term in kept if term in base], [term for term in kept if term not in base]
    try:
        reduced = maximum_likelihood(Structure(full.all_cells, *parts), distribution, found)
    except ModelError:
        return None
    return reduced if reduced.converged else None


def empirical_variance_power(y: Floats, w: Floats, f: Floats) -> float:
    """The p for which w (y - f)^2 / f^p has no trend in ln f: a gamma regression of the squared residuals."""
    x, squares = np.log(f) - np.log(f).mean(), w * (y - f) ** 2
    if x.std() < 1e-9 or np.abs(y / f - 1).max() < 1e-6:
        return np.nan
    power = 1.0
    for _ in range(50):
        share = squares * np.exp(-power * x)
        share /= share.sum()
        centre = share @ x
        step = float(np.clip(centre / max(share @ (x - centre) ** 2, 1e-300), -1, 1))
        power += step
        if abs(step) < 1e-6:
            return power
    return np.nan
