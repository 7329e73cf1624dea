"""Are there enough claims to estimate this tariff? (Schmitter)

With Q claims in all and q(l) in level l, the paper bounds the variance of a cell's log frequency by

    1/Q + sum over factors of [ 1/q(own level) + sum of 1/(Q - q(l)) over the other levels but the largest ]

The bound can fail where factors are strongly associated, so the verdict follows the exact Poisson
variance, times any overdispersion. Developed counts count as the claims that were observed.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.dispersion import overdispersion
from tariff_models.errors import ModelError
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.solver import maximise
from tariff_models.estimation.structure import multiplicative_structure, poisson_covariance
from tariff_models.targets import Target


@dataclass(frozen=True, eq=False)
class Adequacy:
    """`cells` has both variances for each occupied cell, and `levels` each level's share of the bound.

    All is about frequency, but for `target_precise_exposure_share`.
    """

    claims: float
    variance_limit: float
    variance_bound: float
    scale_factor: float
    claims_needed: float
    claims_needed_without_thin_levels: float
    exact_variance: float
    claims_needed_exact: float
    bound_holds: bool
    adequate: bool
    precise_exposure_share: float
    worst_combination: str
    costliest_level: str
    cells: pd.DataFrame
    levels: pd.DataFrame
    dispersion: float = 1.0
    target_precise_exposure_share: float = math.nan

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, pd.DataFrame)}

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.summary().items())


def claims_for_one_class(tolerance: float = 0.1, confidence: float = 0.95) -> int:
    """The classical standard for identical risks, (z / c)^2."""
    return math.ceil((_quantile(tolerance, confidence) / tolerance) ** 2)


def sample_adequacy(
    cells: Cells,
    tolerance: float = 0.1,
    confidence: float = 0.95,
    thin_share: float = 0.05,
    *,
    target: Target = "frequency",
    size_variation: float = math.nan,
) -> Adequacy:
    """Whether every cell's frequency is within `tolerance` of the truth with probability `confidence`.

    A level is thin where it holds less than `thin_share` of its factor's exposure, or has no claims. A `target`
    of amounts needs `size_variation`, the squared coefficient of variation of a claim's size.
    """
    if cells.target != "frequency":
        raise ModelError("Adequacy is judged from claim counts. Make the cells with target='frequency'.")
    limit = variance_limit(tolerance, confidence)
    exposure = cells.weight
    if (factor := cells.count_factor) is not None:
        scatter = cells.scatter and cells.scatter._replace(
            **{k: getattr(cells.scatter, k) / factor**2 for k in ("squares", "products", "weights")}
        )
        cells = replace(cells, weight=exposure / factor, count_factor=None, scatter=scatter)
    claims = float(cells.claims.sum())
    first = 1 / claims if claims > 0 else math.inf
    levels = _levels(cells, exposure, thin_share)
    by_factor = [rows for _, rows in levels.groupby("factor", sort=False)]
    bounds = np.full(len(cells), first)
    for name, rows in zip(cells.names, by_factor, strict=True):
        bounds += rows["contribution"].to_numpy()[cells.codes_of(name)]
    worst = levels.loc[[rows["contribution"].idxmax() for rows in by_factor]]
    bound = first + float(worst["contribution"].sum())
    without_thin = first + float(levels[~levels["thin"]].groupby("factor")["contribution"].max().sum())
    poisson, dispersion = _exact_variances(cells)
    actual = poisson * dispersion
    # A sum of claims varies by their number and by their sizes.
    spread = {"frequency": dispersion, "severity": size_variation}.get(target, dispersion + size_variation)
    precise = np.isfinite(poisson) & (poisson * max(spread, 1e-300) <= limit)
    named = worst["factor"] + " = " + worst["level"]

    def needed(variance: float) -> float:
        return float(np.ceil(claims * variance / limit)) if math.isfinite(variance) else math.inf

    return Adequacy(
        claims=claims,
        variance_limit=limit,
        variance_bound=bound,
        scale_factor=bound / limit,
        claims_needed=needed(bound),
        claims_needed_without_thin_levels=needed(without_thin),
        exact_variance=float(poisson.max()),
        claims_needed_exact=needed(float(actual.max())),
        bound_holds=bool((poisson <= bounds * (1 + 1e-9)).all()),
        adequate=bool(actual.max() <= limit),
        precise_exposure_share=float(exposure[actual <= limit].sum() / exposure.sum()),
        worst_combination=", ".join(named),
        costliest_level=str(named.iloc[int(worst["contribution"].argmax())]),
        cells=cells.levels_frame().assign(
            exposure=exposure,
            claim_count=cells.claims,
            variance_bound=bounds,
            exact_variance=poisson,
            claims_needed=np.ceil(claims * bounds / limit) if claims > 0 else np.inf,
            precise=actual <= limit,
        ),
        levels=levels,
        dispersion=dispersion,
        target_precise_exposure_share=math.nan
        if math.isnan(spread)
        else float(exposure[precise].sum() / exposure.sum()),
    )


def precise_share(cells: Cells, tolerance: float = 0.1, confidence: float = 0.95) -> float:
    """The share of the weight whose rate is precise, from the scatter of amounts alone; NaN where there is none."""
    variances, dispersion = _exact_variances(cells)
    precise = variances * dispersion <= variance_limit(tolerance, confidence)
    return math.nan if math.isnan(dispersion) else float(cells.weight[precise].sum() / cells.weight.sum())


def variance_limit(tolerance: float, confidence: float) -> float:
    z = _quantile(tolerance, confidence)
    return (math.log(1 - tolerance) / z) ** 2


def _levels(cells: Cells, weight: Floats, thin_share: float) -> pd.DataFrame:
    parts = []
    for factor in cells.factors:
        exposure, claims = cells.by_level(factor.name, weight), cells.level_claims[factor.name]
        thin = (exposure < thin_share * exposure.sum()) | (claims <= 0)
        thin[np.argmax(claims)] = False  # Something must be left to rate.
        part = {"factor": factor.name, "level": factor.levels, "exposure": exposure, "claim_count": claims}
        contribution = _contributions(claims) if factor in cells.free else 0.0
        parts.append(pd.DataFrame(part | {"contribution": contribution, "thin": thin}))
    return pd.concat(parts, ignore_index=True)


def _contributions(claims: Floats) -> Floats:
    """What a factor adds to the bound of a cell, for each of its levels."""
    one = np.ones(len(claims))
    largest, second = np.argsort(-claims, kind="stable")[:2]
    others = ratio(one, claims.sum() - claims, otherwise=0.0)
    # The largest level never enters the sum: it is the cell's own, or the largest of the others.
    others[largest] = 0.0
    left_out = others.copy()
    left_out[largest] = others[second]
    return np.asarray(ratio(one, np.maximum(claims, 0), otherwise=np.inf) + others.sum() - left_out)


def _exact_variances(cells: Cells) -> tuple[Floats, float]:
    """x' (X' diag(w f) X)^-1 x at the Poisson fit, and the dispersion; infinite where the fit gives a rate of zero."""
    variances = np.full(len(cells), np.inf)
    if not cells.claims.sum() > 0:
        return variances, 1.0
    structure = multiplicative_structure(cells)
    solution = maximise(structure, QuasiLikelihood(1))
    if solution.status != "converged":
        return variances, 1.0
    live, rates = structure.cells, solution.mean.rate
    variances[structure.live] = structure.z.quadratic_forms(poisson_covariance(structure, solution.mean))
    if cells.target == "frequency":
        return variances, overdispersion(live, rates, structure.width).value
    rows = live.rows.sum()
    squares = live.squares_about(rates).sum() / (live.weight @ rates)
    return variances, float(squares * rows / (rows - structure.width)) if rows > structure.width else math.nan


def _quantile(tolerance: float, confidence: float) -> float:
    if not (0 < tolerance < 1 and 0 < confidence < 1):
        raise ModelError("`tolerance` and `confidence` are shares between 0 and 1, such as 0.1 and 0.95.")
    return float(ndtri((1 + confidence) / 2))
