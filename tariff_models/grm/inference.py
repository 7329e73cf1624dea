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
from tariff_models.estimation.results import student_quantile, term_spans
from tariff_models.estimation.solver import bordered, observed_information
from tariff_models.estimation.structure import Structure
from tariff_models.grm.joint_families import JointFamily
from tariff_models.grm.likelihood import Distribution, Maximum, is_exact, maximum_likelihood
from tariff_models.terms import Term

Covariance = Literal["information", "outer_product", "sandwich"]


def covariances(maximum: Maximum) -> dict[Covariance, Floats]:
    """Return the inverse information F^-1, the inverse outer product J^-1, and White's F^-1 J F^-1.

    An exponential family takes the expected information and Pearson's dispersion, as R and statsmodels do:
    the likelihood's own dispersion is too small where many cells have no claims.
    """
    structure, family = maximum.structure, maximum.family
    mean = maximum.solution.mean
    y, w, f = structure.cells.observed, structure.cells.weight, mean.rate
    objective = family if isinstance(family, JointFamily) else QuasiLikelihood(family.power)
    derivatives = objective.derivatives(y, w, f, maximum.solution.extra)
    bread = observed_information(structure, mean, derivatives)
    extra_scores = derivatives.extra_score
    mixed = extra_scores * derivatives.score if len(extra_scores) else extra_scores
    outer = bordered(
        structure,
        mean,
        inner=structure.information(mean, derivatives.score**2),
        mixed=mixed,
        corner=extra_scores @ extra_scores.T,
    )
    if len(y) <= structure.width:
        outer = np.full(outer.shape, np.nan)  # The residuals are zero by construction.
    robust = sandwich(bread, outer)
    if isinstance(family, JointFamily):
        return {"information": inverse(bread), "outer_product": inverse(outer), "sandwich": robust}
    v = dispersion_of(maximum).value
    expected = structure.information(mean, objective.scoring_weight(w, f, maximum.solution.extra))
    return {"information": v * inverse(expected), "outer_product": v**2 * inverse(outer), "sandwich": robust}


def dispersion_of(maximum: Maximum) -> Dispersion:
    """Return the dispersion that scales an exponential family's covariance, with its degrees of freedom."""
    structure, family = maximum.structure, maximum.family
    cells, f = structure.cells, maximum.solution.mean.rate
    freedom = len(cells) - structure.width
    if isinstance(family, JointFamily):
        return Dispersion(maximum.dispersion, math.inf if maximum.likelihood_kind == "counts" else freedom)
    if family.name != "poisson":
        return Dispersion(pearson_dispersion(cells.observed, cells.weight, f, family.power, structure.width), freedom)
    return Dispersion(float(np.average(cells.inflation, weights=cells.weight * f)))


def poisson_overdispersion(maximum: Maximum) -> Dispersion:
    """Measure how much more the counts vary than the Poisson family allows; 1 for the other families.

    That widens its intervals, though not its standard errors.
    """
    cells, rates = maximum.structure.cells, maximum.solution.mean.rate
    return overdispersion(cells, rates, maximum.structure.width) if maximum.family.name == "poisson" else Dispersion()


def interval_quantile(maximum: Maximum) -> float:
    """Return how many standard errors a 95% interval reaches to each side.

    This is Student's quantile, widened for overdispersed Poisson counts, and for a dispersion that is fitted with the
    rates: that is too small, by the share of the cells that the rates use up.
    """
    beyond_poisson = poisson_overdispersion(maximum)
    if beyond_poisson.value > 1:
        return student_quantile(beyond_poisson.freedom) * math.sqrt(beyond_poisson.value)
    freedom = dispersion_of(maximum).freedom
    biased = isinstance(maximum.family, JointFamily) and 0 < freedom < math.inf
    return student_quantile(freedom) * (math.sqrt(len(maximum.structure.cells) / freedom) if biased else 1.0)


def wald_tests(maximum: Maximum, covariance: Floats) -> pd.DataFrame:
    """Test, for each term, whether all its coefficients could be zero."""
    rows = []
    for kind, part, span in term_spans(maximum.structure):
        if part.term is not None and part.width:
            estimate = maximum.solution.mean.coefficients[span]
            block = cholesky(covariance[span, span])
            wald = float(estimate @ block.solve(estimate)) if block else np.nan
            rows.append((str(part.term), kind, part.width, wald, chdtrc(part.width, wald)))
    return pd.DataFrame(rows, columns=["term", "part", "degrees_of_freedom", "wald", "wald_p_value"])


def likelihood_ratio_tests(maximum: Maximum, without: Callable[[Term], Maximum | None] | None = None) -> pd.DataFrame:
    """Test each term by refitting without it. `without` can supply those refits, such as from a cache."""
    structure = maximum.structure
    rows = []
    for term in (*structure.base, *structure.multipliers):
        reduced = None
        if np.isfinite(maximum.log_likelihood):
            reduced = without(term) if without else fit_without(maximum, structure.base, term)
        if reduced is None:
            rows.append((str(term), np.nan, np.nan, np.nan))
            continue
        power_was_fixed = reduced.distribution.power != maximum.distribution.power
        freedom = maximum.parameters - reduced.parameters - int(power_was_fixed)
        statistic = 2 * (maximum.log_likelihood - reduced.log_likelihood)
        p_value = float(chdtrc(freedom, max(statistic, 0))) if freedom else np.nan
        rows.append((str(term), reduced.log_likelihood, statistic, p_value))
    columns = ["term", "log_likelihood_without", "likelihood_ratio", "likelihood_ratio_p_value"]
    return pd.DataFrame(rows, columns=columns)


def fit_without(maximum: Maximum, base: Sequence[Term], dropped: Term) -> Maximum | None:
    """Refit without a term; None if that fails.

    The terms that are not in `base` multiply. A Tweedie power stays at the value of the full model.
    """
    full, distribution = maximum.structure, maximum.distribution
    if distribution.name == "tweedie":
        distribution = Distribution("tweedie", maximum.power)
    kept = [term for term in (*full.base, *full.multipliers) if term is not dropped]
    kept_base = [term for term in kept if term in base]
    kept_multipliers = [term for term in kept if term not in base]
    try:
        reduced = maximum_likelihood(Structure(full.all_cells, kept_base, kept_multipliers), distribution, near=maximum)
    except ModelError:
        return None
    return reduced if reduced.converged else None


def empirical_variance_power(y: Floats, w: Floats, f: Floats) -> float:
    """Find the p for which w (y - f)^2 / f^p has no trend in ln f: a gamma regression of the squared residuals."""
    log_rate = np.log(f) - np.log(f).mean()
    squares = w * (y - f) ** 2
    if log_rate.std() < 1e-9 or is_exact(y, f):
        return np.nan
    power = 1.0
    for _ in range(50):
        share = squares * np.exp(-power * log_rate)
        share /= share.sum()
        centre = share @ log_rate
        step = float(np.clip(centre / max(share @ (log_rate - centre) ** 2, 1e-300), -1, 1))
        power += step
        if abs(step) < 1e-6:
            return power
    return np.nan
