"""Are there enough claims to estimate this tariff? (Schmitter)

With Q claims in all and q(l) in level l, the paper bounds the variance of a cell's log frequency by

    1/Q + sum over factors of [ 1/q(own level) + sum of 1/(Q - q(l)) over the other levels but the largest ]

The bound can fail where factors are strongly associated, so the verdict follows the exact variance.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.estimation.linear import inverse
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.solver import maximise
from tariff_models.estimation.structure import multiplicative_structure


@dataclass(frozen=True, eq=False)
class Adequacy:
    """`cells` has both variances for each occupied cell, and `levels` each level's share of the bound."""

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

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, pd.DataFrame)}

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.summary().items())


def claims_for_one_class(tolerance: float = 0.1, confidence: float = 0.95) -> int:
    """The classical standard for identical risks, (z / c)^2."""
    return math.ceil((_quantile(tolerance, confidence) / tolerance) ** 2)


def sample_adequacy(
    cells: Cells, tolerance: float = 0.1, confidence: float = 0.95, thin_share: float = 0.05
) -> Adequacy:
    """Whether every cell's frequency is within `tolerance` of the truth with probability `confidence`.

    A level is thin where it holds less than `thin_share` of its factor's exposure, or has no claims.
    """
    if cells.target != "frequency":
        raise ModelError("Adequacy is judged from claim counts. Make the cells with target='frequency'.")
    z = _quantile(tolerance, confidence)
    limit = (math.log(1 - tolerance) / z) ** 2
    claims = float(cells.claims.sum())
    first = 1 / claims if claims > 0 else math.inf
    levels = _levels(cells, thin_share)
    by_factor = [rows for _, rows in levels.groupby("factor", sort=False)]
    bounds = np.full(len(cells), first)
    for name, rows in zip(cells.names, by_factor, strict=True):
        bounds += rows["contribution"].to_numpy()[cells.codes_of(name)]
    worst = levels.loc[[rows["contribution"].idxmax() for rows in by_factor]]
    bound = first + float(worst["contribution"].sum())
    without_thin = first + float(levels[~levels["thin"]].groupby("factor")["contribution"].max().sum())
    exact = _exact_variances(cells) if claims > 0 else np.full(len(cells), np.inf)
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
        exact_variance=float(exact.max()),
        claims_needed_exact=needed(float(exact.max())),
        bound_holds=bool((exact <= bounds * (1 + 1e-9)).all()),
        adequate=bool(exact.max() <= limit),
        precise_exposure_share=float(cells.weight[exact <= limit].sum() / cells.weight.sum()),
        worst_combination=", ".join(named),
        costliest_level=str(named.iloc[int(worst["contribution"].argmax())]),
        cells=cells.levels_frame().assign(
            exposure=cells.weight,
            claim_count=cells.claims,
            variance_bound=bounds,
            exact_variance=exact,
            claims_needed=np.ceil(claims * bounds / limit) if claims > 0 else np.inf,
            precise=exact <= limit,
        ),
        levels=levels,
    )


def _levels(cells: Cells, thin_share: float) -> pd.DataFrame:
    parts = []
    for factor in cells.factors:
        exposure, claims = cells.level_weights[factor.name], cells.level_claims[factor.name]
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


def _exact_variances(cells: Cells) -> Floats:
    """x' (X' diag(w f) X)^-1 x at the Poisson fit; infinite where the fit gives a rate of zero."""
    structure = multiplicative_structure(cells)
    solution = maximise(structure, QuasiLikelihood(1))
    variances = np.full(len(cells), np.inf)
    if solution.status == "converged":
        information = structure.information(solution.mean, structure.cells.weight * solution.mean.rate)
        variances[structure.live] = structure.z.quadratic_forms(inverse(information))
    return variances


def _quantile(tolerance: float, confidence: float) -> float:
    if not (0 < tolerance < 1 and 0 < confidence < 1):
        raise ModelError("`tolerance` and `confidence` are shares between 0 and 1, such as 0.1 and 0.95.")
    return float(ndtri((1 + confidence) / 2))
