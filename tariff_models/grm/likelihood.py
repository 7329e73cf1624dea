"""The maximum of one family's likelihood for one structure."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError, suggestion
from tariff_models.estimation.quasi import QuasiLikelihood, pearson_dispersion, unit_deviance
from tariff_models.estimation.solver import Solution, maximise
from tariff_models.estimation.structure import Mean, Structure
from tariff_models.grm import families, joint_families
from tariff_models.grm.families import ExponentialFamily, Family, LikelihoodKind, Saturated
from tariff_models.grm.joint_families import JointFamily

Power = float | Literal["estimate"] | None

FAMILIES_WITHOUT_POWER: dict[str, Family] = {
    family.name: family
    for family in (
        families.Normal(),
        families.ModifiedPoisson(),
        families.Gamma(),
        families.InverseGaussian(),
        families.Poisson(),
        joint_families.NegativeBinomial(),
        joint_families.LagrangePoisson(),
    )
}
FAMILY_NAMES = (*FAMILIES_WITHOUT_POWER, "lognormal", "tweedie")
TWEEDIE_POWER_RANGE = (1.02, 1.98)
DEFAULT_POWERS: dict[str, Power] = {"lognormal": 2.0, "tweedie": "estimate"}


@dataclass(frozen=True)
class Distribution:
    """A family by name, with its power: a number, `estimate`, or None for the family's default."""

    name: str
    power: Power = None

    def __post_init__(self) -> None:
        if self.name not in FAMILY_NAMES:
            raise ModelError(f"There is no family {self.name!r}. {suggestion(self.name, FAMILY_NAMES)}")
        if self.power is None:
            object.__setattr__(self, "power", DEFAULT_POWERS.get(self.name))
        elif self.name in FAMILIES_WITHOUT_POWER:
            raise ModelError(f"The family {self.name} has no `power`. Remove it, or use tweedie or lognormal.")
        elif isinstance(self.power, str):
            if self.power != "estimate":
                raise ModelError(f"`power` is a number or 'estimate', not {self.power!r}.")
        elif self.name == "tweedie" and not 1 < self.power < 2:
            raise ModelError("Tweedie's `power` lies between 1 and 2. At the ends, use modified_poisson or gamma.")

    def family(self) -> Family:
        power = None if isinstance(self.power, str) else self.power
        if self.name == "tweedie":
            return families.Tweedie(power or 1.5)
        return joint_families.Lognormal(power) if self.name == "lognormal" else FAMILIES_WITHOUT_POWER[self.name]


class _DispersionTrial(NamedTuple):
    """A dispersion, and its saturated likelihood if that is known. No structure changes it, and Tweedie's is slow."""

    v: float = np.nan
    saturated: Saturated | None = None


NO_TRIAL = _DispersionTrial()


@dataclass(frozen=True, eq=False)
class Maximum:
    """A family fitted to a structure. `log_likelihood` is NaN where these cells have none, or the fit is exact."""

    structure: Structure
    distribution: Distribution
    family: Family
    solution: Solution
    log_likelihood: float = np.nan
    dispersion: float = np.nan
    scaled_deviance: float = np.nan
    last_trial: _DispersionTrial = NO_TRIAL

    @property
    def converged(self) -> bool:
        return self.solution.status == "converged"

    @property
    def likelihood_kind(self) -> LikelihoodKind:
        return self.family.likelihood_kind(self.structure.all_cells)

    @property
    def power(self) -> float:
        """The power, as given or estimated; NaN for the families without one."""
        if isinstance(self.distribution.power, float | int):
            return self.distribution.power
        if self.family.name == "tweedie":
            return self.family.power
        return float(self.solution.extra[1]) if len(self.solution.extra) > 1 else np.nan

    @property
    def parameters(self) -> int:
        """The number of all that is estimated: coefficients, relativities of 0, the dispersion and the power."""
        zeros = sum(int(empty.sum()) for empty in self.structure.claim_free.values())
        has_dispersion = self.family.name != "poisson"
        estimates_power = self.distribution.power == "estimate"
        return self.structure.width + zeros + int(has_dispersion) + int(estimates_power)

    @property
    def bic(self) -> float:
        """The paper's form, log_likelihood - k/2 ln T: higher is better."""
        return float(self.log_likelihood - self.parameters / 2 * np.log(len(self.structure.all_cells)))


@np.errstate(all="ignore")
def maximum_likelihood(structure: Structure, distribution: Distribution, near: Maximum | None = None) -> Maximum:
    """Fit a distribution to a structure. `near`, a fit of the same family to the same cells, only saves steps."""
    family = distribution.family()
    family.check(structure.all_cells)
    if isinstance(family, JointFamily):
        return _fit_joint_family(structure, distribution, family)
    assert isinstance(family, ExponentialFamily)
    if distribution.power == "estimate":
        return _profile_tweedie_power(structure, distribution)
    trial = near.last_trial if near and near.family == family else NO_TRIAL
    return _fit_exponential_family(structure, distribution, family, start=None, trial=trial)


def _fit_quasi_likelihood(structure: Structure, power: float, start: Mean | None = None) -> Solution:
    solution = maximise(structure, QuasiLikelihood(power), start)
    if solution.status != "converged" and power != 1:
        # These objectives are not concave, and the Poisson rates may lead to a maximum inside the range.
        poisson = maximise(structure, QuasiLikelihood(1))
        if poisson.status == "converged":
            return maximise(structure, QuasiLikelihood(power), poisson.mean)
    return solution


def _fit_exponential_family(
    structure: Structure,
    distribution: Distribution,
    family: ExponentialFamily,
    start: Mean | None,
    trial: _DispersionTrial,
) -> Maximum:
    """Fit the rates, and then the dispersion. The search for that begins at `trial`, if there is one."""
    solution = _fit_quasi_likelihood(structure, family.power, start)
    maximum = Maximum(structure, distribution, family, solution)
    if not maximum.converged:
        return maximum
    y, w, f = structure.cells.observed, structure.cells.weight, solution.mean.rate
    if maximum.likelihood_kind == "none":
        return replace(maximum, dispersion=pearson_dispersion(y, w, f, family.power, structure.width))
    if family.name != "poisson" and is_exact(y, f):
        return maximum
    # The cells of claim-free levels have no deviance, but they count in the likelihood.
    deviance = float(w @ unit_deviance(y, f, family.power))
    y, w = structure.all_cells.observed, structure.all_cells.weight
    if family.name == "poisson":
        return replace(
            maximum, log_likelihood=family.saturated(y, w, v=1).value - deviance / 2, scaled_deviance=deviance
        )
    if not trial.v > 0:
        trial = _DispersionTrial(deviance / np.count_nonzero(y))
    v, log_likelihood, trial = _best_dispersion(family, y, w, deviance, trial)
    if np.isnan(log_likelihood):
        reason = "The dispersion has no maximum. Try another family."
        return replace(maximum, solution=replace(solution, status="failed", reason=reason))
    return replace(maximum, log_likelihood=log_likelihood, dispersion=v, scaled_deviance=deviance / v, last_trial=trial)


def _best_dispersion(
    family: ExponentialFamily, y: Floats, w: Floats, deviance: float, start: _DispersionTrial
) -> tuple[float, float, _DispersionTrial]:
    """Return the likeliest dispersion and its log-likelihood, or NaN for both; and the last trial.

    This is Newton's method in ln v, kept inside a bracket of the maximum.
    """
    log_v = float(np.log(start.v))
    low, high = -np.inf, np.inf
    for attempt in range(100):
        saturated = start.saturated if start.saturated and not attempt else family.saturated(y, w, np.exp(log_v))
        misfit = deviance / (2 * np.exp(log_v))
        value = saturated.value - misfit
        slope = saturated.slope + misfit
        curvature = saturated.curvature - misfit
        if not np.isfinite(slope):
            break
        step = -slope / curvature if curvature < 0 else np.sign(slope) * 2
        if abs(step) < 1e-5 or high - low < 1e-9:
            v = float(np.exp(log_v + np.clip(step, -1e-5, 1e-5)))
            return v, float(value + max(slope * step, 0) / 2), _DispersionTrial(np.exp(log_v), saturated)
        low, high = (log_v, high) if slope > 0 else (low, log_v)
        log_v += float(np.clip(step, -2, 2))
        if not low < log_v < high:
            log_v = (low + high) / 2
    return np.nan, np.nan, NO_TRIAL


def _profile_tweedie_power(structure: Structure, distribution: Distribution) -> Maximum:
    """Fit Tweedie at one power after another, each from the nearest so far, and return the likeliest fit."""
    from scipy.optimize import minimize_scalar  # Slow to import, and needed only here.

    typical_rate = float(np.median(structure.cells.observed[structure.cells.observed > 0]))
    fits: list[Maximum] = []  # Those that have a likelihood.
    failures: list[Maximum] = []

    def loss(power: float) -> float:
        start, v = None, np.nan
        if fits:
            nearest = min(fits, key=lambda fit: abs(fit.family.power - power))
            start = nearest.solution.mean
            v = nearest.dispersion * typical_rate ** (nearest.family.power - power)
        fit = _fit_exponential_family(
            structure, distribution, families.Tweedie(float(power)), start, _DispersionTrial(v)
        )
        if np.isfinite(fit.log_likelihood):
            fits.append(fit)
        else:
            failures.append(fit)
        return -float(np.nan_to_num(fit.log_likelihood, nan=-1e300))

    loss(1.5)
    if failures:
        return failures[0]
    minimize_scalar(loss, bounds=TWEEDIE_POWER_RANGE, method="bounded", options={"xatol": 1e-3})
    best = max(fits, key=lambda fit: fit.log_likelihood)
    is_bracketed = min(fit.power for fit in fits) < best.power < max(fit.power for fit in fits)
    if is_bracketed and min(abs(best.power - end) for end in TWEEDIE_POWER_RANGE) > 2e-3:
        return best
    remedy = "gamma" if best.power > 1.5 else "modified_poisson"
    reason = f"The likelihood is still rising at a power of {best.power:.2f}. Give `power`, or use {remedy}."
    return replace(best, solution=replace(best.solution, status="boundary", reason=reason))


def _fit_joint_family(structure: Structure, distribution: Distribution, family: JointFamily) -> Maximum:
    """Fit the rates and the dispersion together, starting from the quasi-likelihood's rates."""
    y, w = structure.cells.observed, structure.cells.weight
    solution = _fit_quasi_likelihood(structure, family.power)
    start = solution.mean if solution.status == "converged" else structure.start()
    if is_exact(y, start.rate):
        reason = "The rates fit every cell exactly, so the dispersion is 0. Use poisson or gamma."
        return Maximum(structure, distribution, family, replace(solution, status="boundary", reason=reason))
    extra = family.start(y, w, start.rate)
    if distribution.power == "estimate":
        at_power_2 = maximise(structure, joint_families.Lognormal(s=2.0), start, extra[:1])
        if at_power_2.status == "converged":
            start, extra = at_power_2.mean, np.append(at_power_2.extra, 2.0)
    if boundary := family.boundary(w, start.rate, extra):
        # The likelihood falls as the dispersion leaves zero.
        solution = replace(solution, status="boundary", reason=solution.reason or boundary)
    else:
        solution = maximise(structure, family, start, extra)
    maximum = Maximum(structure, distribution, family, solution)
    if not maximum.converged:
        return maximum
    f, extra = solution.mean.rate, solution.extra
    log_likelihood = float(family.terms(y, w, f, extra).sum())
    saturated = float(family.terms(y[y > 0], w[y > 0], y[y > 0], extra).sum())
    return replace(
        maximum,
        log_likelihood=log_likelihood,
        dispersion=float(family.dispersion(extra[:1])[0]),
        scaled_deviance=2 * (saturated - log_likelihood),
    )


def is_exact(y: Floats, f: Floats) -> bool:
    """Return whether the fitted rates are the observed ones."""
    return bool(np.abs(y / f - 1).max() < 1e-6)
