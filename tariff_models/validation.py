"""How well a model rates experience that it was not fitted to.

A cell has observed rate y, weight w and fitted rate f.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Floats, Mask, equal_weight_bands, ratio, totals
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.estimation.quasi import QuasiLikelihood, unit_deviance
from tariff_models.estimation.solver import NO_EXTRA
from tariff_models.factors import positions
from tariff_models.targets import VARIANCE_POWER
from tariff_models.tariff import Tariff
from tariff_models.unseen import average_rates


@dataclass(frozen=True, eq=False)
class Validation:
    """How well tariffs rate held-out experience: the result of `validate`.

    Attributes
    ----------
    scores : dict of str to float
        - `holdout_gain`: the deviance saved against a flat rate, per unit of weight. Higher is better.
        - `holdout_deviance`, `holdout_gini`: as `mean_deviance` and `gini` give them.
        - `holdout_lift`: the actual rate in the highest band of `lift`, over that in the lowest.
        - `holdout_actual_to_expected`: all claims, over those expected.
        - `holdout_unscored_share`: the share of the weight that only `holdout_gain` scores.
        - `holdout_level_error`: the levels' absolute errors, over their expected claims.
    lift : pandas.DataFrame
        The `actual` and `expected` rates in up to ten bands of about equal `weight`, in order of rate.
    actual_against_expected : pandas.DataFrame
        The `weight`, the `actual` and `expected` claims and their ratio, for each `factor` and `level`.
    """

    scores: dict[str, float]
    lift: pd.DataFrame
    actual_against_expected: pd.DataFrame


def mean_deviance(y: Floats, w: Floats, f: Floats, power: float) -> float:
    """Compute the weighted mean of the unit deviances.

    Where y is not positive (recoveries, nil claims), the part that depends on y alone is left out. That changes no
    comparison of models.

    Parameters
    ----------
    y, w, f : numpy.ndarray
        Each cell's observed rate, weight and fitted rate.
    power : float
        The variance is proportional to this power of the rate: 1 for Poisson, 2 for gamma, between them Tweedie.

    Returns
    -------
    float
        Lower is better. It is infinite if a fitted rate is not positive.

    Examples
    --------
    Without claims, the Poisson deviance is 2 f.

    >>> import numpy as np
    >>> import tariff_models as tm
    >>> tm.mean_deviance(y=np.zeros(2), w=np.ones(2), f=np.array([0.25, 0.25]), power=1)
    0.5
    """
    if not (f > 0).all():
        return np.inf
    positive = y > 0
    deviance = np.empty(len(y))
    deviance[positive] = unit_deviance(y[positive], f[positive], power)
    deviance[~positive] = _deviance_terms_in_f(y[~positive], f[~positive], power)
    return float(w @ deviance / w.sum())


def _deviance_terms_in_f(y: Floats, f: Floats, power: float) -> Floats:
    """The unit deviance without the terms in y alone, which may be undefined."""
    if power == 1:
        return np.asarray(2 * (f - y * np.log(f)))
    if power == 2:
        return np.asarray(2 * (y / f + np.log(f)))
    return np.asarray(2 * f ** (1 - power) * (f / (2 - power) - y / (1 - power)))


def gini(y: Floats, w: Floats, f: Floats) -> float:
    """Measure how well rates put risks in order, by the Gini index.

    It is one less twice the area under the Lorenz curve of claims against weight, in order of fitted rate.

    Parameters
    ----------
    y, w, f : numpy.ndarray
        Each cell's observed rate, weight and fitted rate.

    Returns
    -------
    float
        Higher is better, and a flat rate has 0. NaN if there are no claims.

    Examples
    --------
    The dearer half has all the claims, so the area under the curve is 1/4.

    >>> import numpy as np
    >>> import tariff_models as tm
    >>> tm.gini(y=np.array([0.0, 1.0]), w=np.ones(2), f=np.array([0.2, 0.8]))
    0.5
    """
    weight, claims, _ = _pooled_by_rate(y, w, f)
    if not claims.sum() > 0:
        return np.nan
    return float(1 - weight @ (2 * claims.cumsum() - claims) / (weight.sum() * claims.sum()))


def lift(y: Floats, w: Floats, f: Floats, bands: int = 10) -> pd.DataFrame:
    """Actual and expected rates in bands of about equal weight, in order of rate."""
    pooled = _pooled_by_rate(y, w, f)
    band = equal_weight_bands(pooled.weight, bands)
    weight = totals(band, pooled.weight, bands)
    table = {
        "band": np.arange(bands) + 1,
        "weight": weight,
        "actual": ratio(totals(band, pooled.claims, bands), weight),
        "expected": ratio(totals(band, pooled.expected, bands), weight),
    }
    return pd.DataFrame(table)[weight > 0].reset_index(drop=True)


def held_out_rates(tariff: Tariff, seen: Cells, held_out: Cells) -> Floats:
    """Rate held-out cells. A level that the tariff lacks, or rates at zero, gets the average of the cells seen."""
    codes = tariff.codes_of(held_out)
    for table in tariff.of_kind("multiplier"):
        if len(table.factors) == 1 and (table.values == 0).any():
            level_codes = codes[table.factors[0]]
            level_codes[np.isin(level_codes, np.flatnonzero(table.values == 0))] = -1
    return average_rates(tariff, codes, tariff.codes_of(seen), seen.weight)


def deviance_saved(held_out: Cells, rates: Floats, other: Floats) -> tuple[float, float]:
    """The cells' deviance at the `other` rates less that at `rates`, and the variance of that saving.

    It is linear in the claims, so it does not depend on how fine the cells are.
    """
    if not other.min() > 0:
        return np.nan, np.nan
    if not rates.min() > 0:
        return -np.inf, np.nan
    power = VARIANCE_POWER[held_out.target]

    def log_likelihoods(f: Floats) -> Floats:
        return QuasiLikelihood(power).terms(held_out.observed, held_out.weight, f, NO_EXTRA)

    per_claim = np.log(rates / other) if power == 1 else (rates ** (1 - power) - other ** (1 - power)) / (1 - power)
    # Scatter is taken about the rates that fit better, or a real difference would pass for noise.
    variance = min(4 * per_claim**2 @ held_out.squares_about(f) for f in (rates, other))
    return float(2 * (log_likelihoods(rates) - log_likelihoods(other)).sum()), float(variance)


def gain_over_flat(tariff: Tariff, seen: Cells, held_out: Cells) -> float:
    """The deviance that the tariff saves against the flat rate of the cells seen."""
    flat = np.full(len(held_out), seen.claims.sum() / seen.weight.sum())
    rates = held_out_rates(tariff, seen, held_out)
    # A flat tariff must not come out ahead of the flat rate, or behind it, by its last digits.
    return 0.0 if np.allclose(rates, flat, rtol=1e-9, atol=0) else deviance_saved(held_out, rates, flat)[0]


class _Scored(NamedTuple):
    """The held-out cells that one tariff could score, its rates for them, and the names of its factors."""

    cells: Cells
    rates: Floats
    names: tuple[str, ...]


def validate(trials: Iterable[tuple[Tariff, Cells, Cells]]) -> Validation:
    """Score tariffs on experience that they were not fitted to.

    No model knows a level that had no claims in the fitted cells, so its cells are left out for all alike. Only
    `holdout_gain` scores every cell, so that it compares models of different factors.

    Parameters
    ----------
    trials : iterable of (Tariff, Cells, Cells)
        For each fold or year: a tariff, the cells that it was fitted to, and the cells held out from it.

    Returns
    -------
    Validation
        The scores and tables of all trials together.

    Raises
    ------
    ModelError
        If no held-out cell can be scored.

    Examples
    --------
    The next year has a tenth more claims than the tariff expects, and zone B is still three times as costly.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B"], "exposure": 10})
    >>> seen = tm.Cells.from_frame(rows.assign(claim_amount=[1000, 3000]), ["zone"])
    >>> held_out = tm.Cells.from_frame(rows.assign(claim_amount=[1100, 3300]), ["zone"])
    >>> scores = tm.validate([(tm.marginal_totals(seen).tariff, seen, held_out)]).scores
    >>> round(scores["holdout_actual_to_expected"], 6), round(scores["holdout_lift"], 6)
    (1.1, 3.0)
    """
    scored = []
    unscored_weight = 0.0
    saved = 0.0
    for tariff, seen, held_out in trials:
        saved += gain_over_flat(tariff, seen, held_out)
        scorable = _has_known_levels(tariff, seen, held_out)
        unscored_weight += held_out.weight[~scorable].sum()
        if scorable.any():
            cells = held_out.where(scorable)
            scored.append(_Scored(cells, tariff.rates_of(cells), tariff.names))
    if not scored:
        raise ModelError("None of the held-out cells has levels with claims in the rest of the experience.")

    y = np.concatenate([trial.cells.observed for trial in scored])
    w = np.concatenate([trial.cells.weight for trial in scored])
    f = np.concatenate([trial.rates for trial in scored])
    total_weight = unscored_weight + w.sum()
    bands = lift(y, w, f)
    lowest, highest = bands["actual"].iloc[[0, -1]]
    by_level = _actual_against_expected(scored)
    absolute_error = (by_level["actual"] - by_level["expected"]).abs().sum()
    scores = {
        "holdout_gain": float(saved / total_weight),
        "holdout_deviance": mean_deviance(y, w, f, VARIANCE_POWER[scored[0].cells.target]),
        "holdout_gini": gini(y, w, f),
        "holdout_lift": float(highest / lowest) if lowest > 0 else np.nan,
        "holdout_actual_to_expected": float(w @ y / (w @ f)),
        "holdout_unscored_share": float(unscored_weight / total_weight),
        "holdout_level_error": float(absolute_error / by_level["expected"].sum()),
    }
    return Validation(scores, bands, by_level[by_level["weight"] > 0].reset_index(drop=True))


def _has_known_levels(tariff: Tariff, seen: Cells, held_out: Cells) -> Mask:
    """For each held-out cell, whether all its levels had claims in the cells seen, or have a fixed scale."""
    known = np.ones(len(held_out), dtype=bool)
    for name in tariff.names:
        factor = seen.factor(name)
        known_levels = np.array(factor.levels)[(seen.level_claims[name] > 0) | (factor.fixed is not None)]
        is_known_level = positions(held_out.factor(name).levels, known_levels) >= 0
        known &= is_known_level[held_out.codes_of(name)]
    return known


def _actual_against_expected(scored: list[_Scored]) -> pd.DataFrame:
    """The actual and expected claims of each level, summed over the trials."""
    parts = []
    for cells, rates, names in scored:
        for name in names:
            columns = {
                "factor": name,
                "level": cells.factor(name).levels,
                "weight": cells.level_weights[name],
                "actual": cells.level_claims[name],
                "expected": cells.by_level(name, cells.weight * rates),
            }
            parts.append(pd.DataFrame(columns))
    table = pd.concat(parts).groupby(["factor", "level"], sort=False, as_index=False).sum()
    return table.assign(actual_to_expected=table["actual"] / table["expected"])


def relativities_by_year(whole: Tariff, cells: Cells, yearly: Mapping[int, Tariff]) -> tuple[pd.DataFrame, float]:
    """Each year's relativities beside the overall ones, and their drift.

    The drift is the weighted root mean square of ln(yearly / overall). A year's general level is no drift, so each
    factor's log ratios are centred first.
    """
    parts = []
    squares = 0.0
    total_weight = 0.0
    for factor in whole.factors:
        overall = algebra.relativities(whole, factor.name)
        for year, tariff in yearly.items():
            of_year = algebra.relativities_at(tariff, factor)
            rebased = of_year / (of_year[factor.base_code] or np.nan)
            labels = {"factor": factor.name, "level": factor.levels, "year": year}
            parts.append(pd.DataFrame(labels | {"relativity": rebased, "overall": overall}))
            usable = (of_year > 0) & (overall > 0)
            if factor.fixed is None and usable.sum() > 1:
                weight = cells.level_weights[factor.name][usable]
                log_ratios = np.log(of_year[usable] / overall[usable])
                squares += weight @ (log_ratios - np.average(log_ratios, weights=weight)) ** 2
                total_weight += weight.sum()
    drift = float(np.sqrt(squares / total_weight)) if total_weight else np.nan
    return pd.concat(parts, ignore_index=True), drift


class _Pooled(NamedTuple):
    weight: Floats
    claims: Floats
    expected: Floats


def _pooled_by_rate(y: Floats, w: Floats, f: Floats) -> _Pooled:
    """Sum the cells of each distinct fitted rate, from the lowest. Rates that are equal but for rounding are one."""
    order = np.argsort(f)
    rises = np.diff(f[order]) > 1e-12 * np.abs(f[order][1:])
    starts = np.flatnonzero(np.append(True, rises))
    return _Pooled(*(np.add.reduceat(values[order], starts) for values in (w, w * y, w * f)))
