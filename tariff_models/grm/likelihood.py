"""The maximum of one family's likelihood for one structure."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError, suggestion
from tariff_models.estimation.quasi import QuasiLikelihood, pearson_dispersion, unit_deviance
from tariff_models.estimation.solver import Solution, maximise
from tariff_models.estimation.structure import Mean, Structure
from tariff_models.grm import families
from tariff_models.grm.families import ExponentialFamily, Family, JointFamily, LikelihoodKind

Power = float | Literal["estimate"] | None

PLAIN_FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        families.Normal(),
        families.ModifiedPoisson(),
        families.Gamma(),
        families.InverseGaussian(),
        families.Poisson(),
        families.NegativeBinomial(),
        families.LagrangePoisson(),
    )
}
FAMILY_NAMES = (*PLAIN_FAMILIES, "lognormal", "tweedie")
TWEEDIE_POWERS = (1.02, 1.98)


@dataclass(frozen=True)
class Distribution:
    """A family by name, with its power: a number, `estimate`, or None for the family's default."""

    name: str
    power: Power = None

    def __post_init__(self) -> None:
        if self.name not in FAMILY_NAMES:
            raise ModelError(f"There is no family {self.name!r}. {suggestion(self.name, FAMILY_NAMES)}")
        if self.power is None:
            object.__setattr__(self, "power", {"lognormal": 2.0, "tweedie": "estimate"}.get(self.name))
        elif self.name in PLAIN_FAMILIES:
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
        return families.Lognormal(power) if self.name == "lognormal" else PLAIN_FAMILIES[self.name]


@dataclass(frozen=True, eq=False)
class Maximum:
    """`log_likelihood` is NaN where the family has none on these cells, or the fit is exact."""

    structure: Structure
    distribution: Distribution
    family: Family
    solution: Solution
    log_likelihood: float = np.nan
    dispersion: float = np.nan
    scaled_deviance: float = np.nan

    @property
    def converged(self) -> bool:
        return self.solution.status == "converged"

    @property
    def kind(self) -> LikelihoodKind:
        return self.family.likelihood_kind(self.structure.all_cells)

    @property
    def power(self) -> float:
        """The power of the families that have one."""
        if isinstance(self.distribution.power, float | int):
            return self.distribution.power
        if self.family.name == "tweedie":
            return self.family.power
        return float(self.solution.extra[1]) if len(self.solution.extra) > 1 else np.nan

    @property
    def parameters(self) -> int:
        """All that is estimated: coefficients, relativities of 0, the dispersion and the power."""
        zeros = sum(int(empty.sum()) for empty in self.structure.claim_free.values())
        extra = (self.family.name != "poisson") + (self.distribution.power == "estimate")
        return self.structure.width + zeros + extra

    @property
    def bic(self) -> float:
        """The paper's form, log_likelihood - k/2 ln T: higher is better."""
        return float(self.log_likelihood - self.parameters / 2 * np.log(len(self.structure.all_cells)))


@np.errstate(all="ignore")
def maximum_likelihood(structure: Structure, distribution: Distribution, near: Maximum | None = None) -> Maximum:
    """`near`, a fit of the same family to the same cells, only saves steps."""
    family = distribution.family()
    family.check(structure.all_cells)
    if isinstance(family, JointFamily):
        return _joint(structure, distribution, family)
    assert isinstance(family, ExponentialFamily)
    if distribution.power == "estimate":
        return _profile_tweedie_power(structure, distribution)
    return _exponential(structure, distribution, family, None, near.dispersion if near else np.nan)


def _quasi(structure: Structure, power: float, start: Mean | None = None) -> Solution:
    solution = maximise(structure, QuasiLikelihood(power), start)
    if solution.status != "converged" and power != 1:
        # These objectives are not concave, and the Poisson rates may lead to a maximum inside the range.
        poisson = maximise(structure, QuasiLikelihood(1))
        if poisson.status == "converged":
            return maximise(structure, QuasiLikelihood(power), poisson.mean)
    return solution


def _exponential(
    structure: Structure, distribution: Distribution, family: ExponentialFamily, start: Mean | None, v: float
) -> Maximum:
    solution = _quasi(structure, family.power, start)
    found = Maximum(structure, distribution, family, solution)
    if not found.converged:
        return found
    y, w, f = structure.cells.observed, structure.cells.weight, solution.mean.rate
    if found.kind == "none":
        return replace(found, dispersion=pearson_dispersion(y, w, f, family.power, structure.width))
    if family.name != "poisson" and _is_exact(y, f):
        return found
    # The cells of claim-free levels have no deviance, but they count in the likelihood.
    deviance = float(w @ unit_deviance(y, f, family.power))
    y, w = structure.all_cells.observed, structure.all_cells.weight
    if family.name == "poisson":
        return replace(found, log_likelihood=family.saturated(y, w, 1)[0] - deviance / 2, scaled_deviance=deviance)
    v, log_likelihood = _best_dispersion(family, y, w, deviance, v if v > 0 else deviance / np.count_nonzero(y))
    if np.isnan(log_likelihood):
        reason = "The dispersion has no maximum. Try another family."
        return replace(found, solution=replace(solution, status="failed", reason=reason))
    return replace(found, log_likelihood=log_likelihood, dispersion=v, scaled_deviance=deviance / v)


def _best_dispersion(family: ExponentialFamily, y: Floats, w: Floats, deviance: float, v: float) -> tuple[float, float]:
    """Newton's method in ln v, kept inside a bracket of the maximum."""
    log_v, low, high = float(np.log(v)), -np.inf, np.inf
    for _ in range(100):
        value, slope, curvature = family.saturated(y, w, np.exp(log_v))
        misfit = deviance / (2 * np.exp(log_v))
        value, slope, curvature = value - misfit, slope + misfit, curvature - misfit
        if not np.isfinite(slope):
            break
        step = -slope / curvature if curvature < 0 else np.sign(slope) * 2
        if abs(step) < 1e-5 or high - low < 1e-9:
            return float(np.exp(log_v + np.clip(step, -1e-5, 1e-5))), float(value + max(slope * step, 0) / 2)
        low, high = (log_v, high) if slope > 0 else (low, log_v)
        log_v += float(np.clip(step, -2, 2))
        if not low < log_v < high:
            log_v = (low + high) / 2
    return np.nan, np.nan


def _profile_tweedie_power(structure: Structure, distribution: Distribution) -> Maximum:
    from scipy.optimize import minimize_scalar  # Slow to import, and needed only here.

    tried: list[Maximum] = []
    typical = float(np.median(structure.cells.observed[structure.cells.observed > 0]))

    def loss(power: float) -> float:
        start, v = None, np.nan
        if usable := [m for m in tried if np.isfinite(m.log_likelihood)]:
            near = min(usable, key=lambda m: abs(m.family.power - power))
            start, v = near.solution.mean, near.dispersion * typical ** (near.family.power - power)
        tried.append(_exponential(structure, distribution, families.Tweedie(float(power)), start, v))
        return -float(np.nan_to_num(tried[-1].log_likelihood, nan=-1e300))

    if loss(1.5) == 1e300:
        return tried[0]
    minimize_scalar(loss, bounds=TWEEDIE_POWERS, method="bounded", options={"xatol": 1e-3})
    best = max((m for m in tried if np.isfinite(m.log_likelihood)), key=lambda m: m.log_likelihood)
    sides = {np.sign(m.power - best.power) for m in tried if np.isfinite(m.log_likelihood)}
    if min(abs(best.power - end) for end in TWEEDIE_POWERS) > 2e-3 and {-1, 1} <= sides:
        return best
    remedy = "gamma" if best.power > 1.5 else "modified_poisson"
    reason = f"The likelihood is still rising at a power of {best.power:.2f}. Give `power`, or use {remedy}."
    return replace(best, solution=replace(best.solution, status="boundary", reason=reason))


def _joint(structure: Structure, distribution: Distribution, family: JointFamily) -> Maximum:
    y, w = structure.cells.observed, structure.cells.weight
    solution = _quasi(structure, family.power)
    start = solution.mean if solution.status == "converged" else structure.start()
    if _is_exact(y, start.rate):
        reason = "The rates fit every cell exactly, so the dispersion is 0. Use poisson or gamma."
        return Maximum(structure, distribution, family, replace(solution, status="boundary", reason=reason))
    extra = family.start(y, w, start.rate)
    if distribution.power == "estimate":
        fixed = maximise(structure, families.Lognormal(2.0), start, extra[:1])
        if fixed.status == "converged":
            start, extra = fixed.mean, np.append(fixed.extra, 2.0)
    if reason := family.boundary(w, start.rate, extra) or "":
        # The likelihood falls as the dispersion leaves zero.
        solution = replace(solution, status="boundary", reason=solution.reason or reason)
    else:
        solution = maximise(structure, family, start, extra)
    found = Maximum(structure, distribution, family, solution)
    if not found.converged:
        return found
    f, extra = solution.mean.rate, solution.extra
    log_likelihood = float(family.terms(y, w, f, extra).sum())
    saturated = float(family.terms(y[y > 0], w[y > 0], y[y > 0], extra).sum())
    return replace(
        found,
        log_likelihood=log_likelihood,
        dispersion=float(family.dispersion(extra[:1])[0]),
        scaled_deviance=2 * (saturated - log_likelihood),
    )


def _is_exact(y: Floats, f: Floats) -> bool:
    return bool(np.abs(y / f - 1).max() < 1e-6)
