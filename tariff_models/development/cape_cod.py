"""What each origin's exposure leads one to expect, whatever its own claims have been so far."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tariff_models.arrays import Floats, ratio
from tariff_models.development.triangle import times_of
from tariff_models.errors import ModelError, listed

STEEPEST = 0.5  # In logs, from one origin to the next. A handful of claims could give an infinite trend.


def expected_ultimates(exposure: pd.Series, origins: pd.Index, latest: Floats, pattern: Floats) -> Floats:
    """Fit Cape Cod's cost per unit of exposure, with a log-linear trend. NaN for origins without exposure.

    Without the trend, inflation would leave the latest origins, which lean on this most, too low.
    """
    volume = _aligned(exposure, origins)
    used = volume > 0
    times = times_of(origins)
    claims, used_up = latest[used].clip(0), volume[used] / pattern[used]

    def deviance(slope: float) -> float:
        return float(logsumexp(slope * times[used], b=used_up) - slope * np.average(times[used], weights=claims))

    slope = 0.0
    if claims.any():
        from scipy.optimize import minimize_scalar  # Slow to import, and needed only here.

        slope = minimize_scalar(deviance, bounds=(-STEEPEST, STEEPEST), options={"xatol": 1e-10}).x
    trended = np.where(used, volume * np.exp(slope * times), np.nan)
    return np.asarray(trended * max(latest[used].sum(), 0) / (trended / pattern)[used].sum())


def steadied(developed: Floats, expected: Floats, to_come: Floats, variance: Floats) -> Floats:
    """Mix the chain ladder's ultimates, whose errors have this variance, with the expected ones by credibility.

    The expected ones count for more, the closer the origins lie to them. They never count for more than the share to
    come, which is Cape Cod itself.
    """
    used = expected > 0
    if not used.any():
        return developed
    scatter = ((developed[used] / expected[used] - 1) ** 2).sum() / max(used.sum() - 2, 1)
    weight = np.minimum(ratio(variance, variance + scatter * expected**2, otherwise=0), to_come.clip(0))
    return np.where(used, developed + weight * (expected - developed), developed)


def _aligned(exposure: pd.Series, origins: pd.Index) -> Floats:
    if not isinstance(exposure, pd.Series) or exposure.index.has_duplicates or exposure.dtype.kind not in "iuf":
        raise ModelError("`exposure` must be a pandas Series of numbers, with each origin once in its index.")
    volume = exposure.reindex(origins).to_numpy(float, na_value=np.nan)
    if (is_wrong := (volume < 0) | np.isinf(volume)).any():
        raise ModelError(f"`exposure` is negative or infinite for origin {listed(origins[is_wrong])}. Correct it.")
    is_known = ~np.isnan(volume)
    if (is_missing := ~is_known & (np.arange(len(volume)) >= is_known.argmax())).any():
        raise ModelError(
            f"`exposure` has no value for origin {listed(origins[is_missing])}. "
            "Label it as the triangle's rows are; only the earliest origins may be left out."
        )
    if not (volume > 0).any():
        raise ModelError("`exposure` is zero for every origin. Correct it, or leave it out.")
    return volume
