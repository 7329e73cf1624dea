"""How well a model rates experience that it was not fitted to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Floats, ratio, totals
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
    scores: dict[str, float]
    lift: pd.DataFrame
    actual_against_expected: pd.DataFrame


def mean_deviance(y: Floats, w: Floats, f: Floats, power: float) -> float:
    """The weighted mean of the unit deviances; infinite where a rate is not positive.

    Where y is too low for the family (recoveries, nil claims), the part that depends on y alone is left out.
    That changes no comparison of models.
    """
    if not (f > 0).all():
        return np.inf
    high = y > 0
    unit = np.empty(len(y))
    unit[high] = unit_deviance(y[high], f[high], power)
    y, f = y[~high], f[~high]
    if power in (1, 2):
        unit[~high] = 2 * (f - y * np.log(f) if power == 1 else y / f + np.log(f))
    else:
        unit[~high] = 2 * f ** (1 - power) * (f / (2 - power) - y / (1 - power))
    return float(w @ unit / w.sum())


def gini(y: Floats, w: Floats, f: Floats) -> float:
    """One less twice the area under the Lorenz curve of claims against weight, in order of rate."""
    weight, claims, _ = _pooled_by_rate(y, w, f)
    if not claims.sum() > 0:
        return np.nan
    return float(1 - weight @ (2 * claims.cumsum() - claims) / (weight.sum() * claims.sum()))


def lift(y: Floats, w: Floats, f: Floats, bands: int = 10) -> pd.DataFrame:
    """Actual and expected rates in bands of about equal weight, in order of rate."""
    weight, claims, expected = _pooled_by_rate(y, w, f)
    band = ((weight.cumsum() - weight / 2) / weight.sum() * bands).astype(np.intp)
    weight, claims, expected = (totals(band, values, bands) for values in (weight, claims, expected))
    table = {"band": np.arange(bands) + 1, "weight": weight, "actual": ratio(claims, weight)}
    return pd.DataFrame(table | {"expected": ratio(expected, weight)})[weight > 0].reset_index(drop=True)


def held_out_rates(tariff: Tariff, seen: Cells, held_out: Cells) -> Floats:
    """A level that the tariff lacks, or gives no positive relativity, is rated as the average of the cells seen."""
    rows, portfolio = tariff.codes_of(held_out), tariff.codes_of(seen)
    for table in tariff.of_kind("multiplier"):
        if len(table.factors) == 1 and (empty := np.flatnonzero(table.values == 0)).size:
            rows[table.factors[0]][np.isin(rows[table.factors[0]], empty)] = -1
    return average_rates(tariff, rows, portfolio, seen.weight)


def deviance_saved(held_out: Cells, rates: Floats, other: Floats) -> tuple[float, float]:
    """The cells' deviance at the other rates less that at these, and its variance.

    It is linear in the claims, so it does not depend on how fine the cells are.
    """
    if not (rates.min() > 0 and other.min() > 0):
        return (-np.inf if other.min() > 0 else np.nan), np.nan
    power = VARIANCE_POWER[held_out.target]
    terms = partial(QuasiLikelihood(power).terms, held_out.observed, held_out.weight)
    per_claim = np.log(rates / other) if power == 1 else (rates ** (1 - power) - other ** (1 - power)) / (1 - power)
    # Scatter is taken about the rates that fit better, or a real difference would pass for noise.
    variance = min(4 * per_claim**2 @ held_out.squares_about(own) for own in (rates, other))
    return float(2 * (terms(rates, NO_EXTRA) - terms(other, NO_EXTRA)).sum()), float(variance)


def gain_over_flat(tariff: Tariff, seen: Cells, held_out: Cells) -> float:
    """The deviance that the tariff saves against the flat rate of the cells seen."""
    flat = np.full(len(held_out), seen.claims.sum() / seen.weight.sum())
    return deviance_saved(held_out, held_out_rates(tariff, seen, held_out), flat)[0]


def validate(trials: Iterable[tuple[Tariff, Cells, Cells]]) -> Validation:
    """Score tariffs, each given with the cells that it was fitted to and the cells held out from it.

    No model knows a level that had no claims in the fitted cells, so its cells are left out for all alike. Only
    `holdout_gain` scores every cell, so that it compares models of different factors.
    """
    scored, unscored, saved = [], 0.0, 0.0
    for tariff, seen, held_out in trials:
        saved += gain_over_flat(tariff, seen, held_out)
        known = np.ones(len(held_out), dtype=bool)
        for factor in tariff.factors:
            own = seen.factor(factor.name)
            informed = (seen.level_claims[own.name] > 0) | (own.fixed is not None)
            found = positions(held_out.factor(own.name).levels, np.array(own.levels)[informed])
            known &= found[held_out.codes_of(own.name)] >= 0
        unscored += held_out.weight[~known].sum()
        if known.any():
            cells = held_out.where(known)
            scored.append((cells, tariff.rates_of(cells), tariff.names))
    if not scored:
        raise ModelError("None of the held-out cells has levels with claims in the rest of the experience.")

    y, w, f = (np.concatenate(part) for part in zip(*((c.observed, c.weight, r) for c, r, _ in scored), strict=True))
    bands = lift(y, w, f)
    lowest, highest = bands["actual"].iloc[[0, -1]]
    scores = {
        "holdout_gain": float(saved / (unscored + w.sum())),
        "holdout_deviance": mean_deviance(y, w, f, VARIANCE_POWER[scored[0][0].target]),
        "holdout_gini": gini(y, w, f),
        "holdout_lift": float(highest / lowest) if lowest > 0 else np.nan,
        "holdout_actual_to_expected": float(w @ y / (w @ f)),
        "holdout_unscored_share": float(unscored / (unscored + w.sum())),
    }
    by_level = (
        pd.concat(
            pd.DataFrame(
                {
                    "factor": name,
                    "level": cells.factor(name).levels,
                    "weight": cells.level_weights[name],
                    "actual": cells.level_claims[name],
                    "expected": cells.by_level(name, cells.weight * rates),
                }
            )
            for cells, rates, names in scored
            for name in names
        )
        .groupby(["factor", "level"], sort=False, as_index=False)
        .sum()
    )
    by_level["actual_to_expected"] = by_level["actual"] / by_level["expected"]
    scores["holdout_level_error"] = float(
        (by_level["actual"] - by_level["expected"]).abs().sum() / by_level["expected"].sum()
    )
    return Validation(scores, bands, by_level[by_level["weight"] > 0].reset_index(drop=True))


def relativities_by_year(whole: Tariff, cells: Cells, yearly: Mapping[int, Tariff]) -> tuple[pd.DataFrame, float]:
    """Each year's own relativities, and their drift: the weighted root mean square of ln(yearly / overall).

    A year's general level is no drift, so each factor's log ratios are centred first.
    """
    parts, squares, volume = [], 0.0, 0.0
    for factor in whole.factors:
        overall, weight = algebra.relativities(whole, factor.name), cells.level_weights[factor.name]
        for year, tariff in yearly.items():
            found = positions(factor.levels, tariff.factor(factor.name).levels)
            own = np.where(found < 0, np.nan, algebra.relativities(tariff, factor.name)[found])
            at_base = own[factor.code(factor.base)]
            place = {"factor": factor.name, "level": factor.levels, "year": year}
            parts.append(pd.DataFrame(place | {"relativity": own / (at_base or np.nan), "overall": overall}))
            if factor.fixed is None and (usable := (own > 0) & (overall > 0)).sum() > 1:
                logs = np.log(own[usable] / overall[usable])
                squares += weight[usable] @ (logs - np.average(logs, weights=weight[usable])) ** 2
                volume += weight[usable].sum()
    return pd.concat(parts, ignore_index=True), float(np.sqrt(squares / volume)) if volume else np.nan


def _pooled_by_rate(y: Floats, w: Floats, f: Floats) -> tuple[Floats, Floats, Floats]:
    """Weight, claims and expected claims for each distinct rate. Rates equal but for rounding are one."""
    order = np.argsort(f)
    rises = np.diff(f[order]) > 1e-12 * np.abs(f[order][1:])
    starts = np.flatnonzero(np.append(True, rises))
    weight, claims, expected = (np.add.reduceat(values[order], starts) for values in (w, w * y, w * f))
    return weight, claims, expected
