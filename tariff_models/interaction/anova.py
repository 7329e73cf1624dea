"""f = grand mean + sum of (each factor's marginal mean - grand mean) + product of one score per factor"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from tariff_models import diagnostics
from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.estimation.results import interval, parameter_table, student
from tariff_models.estimation.structure import Structure
from tariff_models.fit import Fit
from tariff_models.interaction.calibrated import InteractionTest, Table, rank_pairs
from tariff_models.interaction.noise import Noise, noise_of
from tariff_models.interaction.product_term import ProductTerm, best_scores
from tariff_models.tariff import RateTable, Tariff, fixed_tables


def anova(cells: Cells, *, test: bool = True, seed: int = 0) -> Fit:
    """The fit is not balanced, and its rates can be negative; the notes say so when they are.

    `tables` has the additive part alone and, with `test`, the pairs of factors ranked by their interaction.
    """
    names = [f.name for f in cells.free]
    # A fixed scale is divided out of the rates and moved into the weights.
    weight, observed = cells.weight * cells.scale, cells.observed / cells.scale
    freedom = len(cells) - max(Structure(cells, names, []).width, 1) - 1  # Also refuses aliased factors.
    grand_mean = float(cells.claims.sum() / weight.sum())
    volumes = {name: cells.by_level(name, weight) for name in names}
    effects = {name: ratio(cells.level_claims[name], volumes[name]) - grand_mean for name in names}
    base = [RateTable("base", (name,), _filled(cells, name, effects[name], volumes[name])) for name in names]
    additive = Tariff(cells.factors, (RateTable.constant("base", grand_mean), *base, *fixed_tables(cells.factors)))
    residual = observed - grand_mean - sum(effects[name][cells.codes_of(name)] for name in names)

    scores, converged, tariff, left = {}, True, additive, residual
    if len(names) > 1 and np.abs(residual).max() > 1e-12 * np.abs(observed).max():
        term = ProductTerm([cells.codes_of(n) for n in names], [len(volumes[n]) for n in names], weight)
        found, converged = best_scores(term, residual)
        left = residual - term.values(found)[:, 0]
        scores = dict(zip(names, _normalised([s[:, 0] for s in found], list(volumes.values())), strict=True))
        product = [RateTable("interaction", (n,), _filled(cells, n, scores[n], volumes[n])) for n in names]
        tariff = Tariff(cells.factors, (*additive.tables, *product, *fixed_tables(cells.factors, "interaction")))

    unexplained, total = float(weight @ left**2), float(weight @ residual**2)
    variance = unexplained / freedom if freedom > 0 else np.nan
    additive_rates = (observed - residual) * cells.scale
    negative = (observed - left) <= 0
    statistics: dict[str, Any] = {
        "grand_mean": grand_mean,
        "parameters": 1 + sum(len(own) - 1 for own in (*effects.values(), *scores.values())),
        "degrees_of_freedom": max(freedom, 0),
        **_paper_test(total, unexplained, freedom if scores else 0),
        "p_value": np.nan,
        "residual_variance": variance,
        "cells_not_positive": int(negative.sum()),
        **{f"additive_{name}": value for name, value in diagnostics.measures(cells, additive_rates).items()},
        "interval_method": "Student's t, variance 1 / weight",
    }
    tables = {"additive": cells.levels_frame().assign(weight=cells.weight, fitted=additive_rates)}
    if test and len(names) > 1:
        whole, table, noise = calibrated_test(cells, seed)
        statistics |= {"p_value": whole.p_value, "explained_share": whole.explained_share, "draws": whole.draws}
        tables["pairs"], seen = rank_pairs(table, names, observed, seed, noise)
        tables["pair_residuals"] = _with_levels(cells, seen)

    notes = []
    if not converged:
        notes.append(
            "The interaction scores do not settle: in a sparse table they can grow without limit in the empty "
            "cells. Group thin levels, or use fewer factors."
        )
    if negative.any():
        notes.append(f"The fitted rate is not positive at {cells.describe(negative)}.")
    if freedom < 1 or len(names) < 2:
        notes.append("There is no test of interaction: it needs two factors, and more cells than parameters.")
    parameters = _parameters(cells, grand_mean, effects, scores, volumes, variance, student(freedom))
    status: Any = "converged" if converged else "failed"
    return Fit("anova", cells, tariff, parameters, partial(anova, test=False), status, statistics, tables, tuple(notes))


def calibrated_test(cells: Cells, seed: int = 0) -> tuple[InteractionTest, Table, Noise | None]:
    """The test of all the factors together, with the table and the noise that it drew from."""
    weight, observed = cells.weight * cells.scale, cells.observed / cells.scale
    table = Table([cells.codes_of(f.name) for f in cells.free], weight)
    counts = observed if cells.target == "frequency" else None if cells.counts is None else cells.counts / weight
    frequency = None if counts is None else table.additive(counts)
    noise = noise_of(cells, table.additive(observed), frequency, table.degrees_of_freedom + 1)
    return table.test(observed, seed, noise), table, noise


def _paper_test(total: float, unexplained: float, freedom: int) -> dict[str, float]:
    """The paper's F. Its tabled p-value is far too small, since the scores were fitted to these residuals."""
    if freedom < 1:
        return {"f_statistic": np.nan, "tabled_p_value": np.nan}
    statistic = freedom * (total - unexplained) / unexplained if unexplained > 0 else np.inf
    return {"f_statistic": statistic, "tabled_p_value": float(fdtrc(1, freedom, statistic))}


def _filled(cells: Cells, name: str, values: Floats, volume: Floats) -> Floats:
    """A level without cells is rated as the base level."""
    factor = cells.factor(name)
    return np.where(volume > 0, values, np.nan_to_num(values[factor.code(factor.base)]))


def _normalised(scores: list[Floats], volumes: list[Floats]) -> list[Floats]:
    """Only the product is determined. Give all factors but the first unit size and a positive largest score."""
    for i in range(1, len(scores)):
        size = np.sqrt(np.average(scores[i] ** 2, weights=volumes[i])) or 1.0
        size *= np.sign(scores[i][np.argmax(np.abs(scores[i]))]) or 1.0
        scores[0], scores[i] = scores[0] * size, scores[i] / size
    return scores


def _with_levels(cells: Cells, seen: pd.DataFrame) -> pd.DataFrame:
    example = seen.pop("example").to_numpy()
    for position, side in ((1, "first"), (3, "second")):
        levels = np.empty(len(seen), dtype=object)
        for name, rows in seen.groupby(f"{side}_factor").indices.items():
            factor = cells.factor(str(name))
            levels[rows] = np.array(factor.levels, dtype=object)[cells.codes_of(factor.name)[example[rows]]]
        seen.insert(position, f"{side}_level", pd.Series(levels, dtype="str"))
    return seen


def _parameters(
    cells: Cells,
    grand_mean: float,
    effects: dict[str, Floats],
    scores: dict[str, Floats],
    volumes: dict[str, Floats],
    variance: float,
    quantile: float,
) -> pd.DataFrame:
    total = (cells.weight * cells.scale).sum()
    rows: list[dict[str, Any]] = [
        {"kind": "base", **interval(np.array([grand_mean]), np.sqrt([variance / total]), False, quantile)}
    ]
    places = {name: {"term": name, "factor": name, "level": cells.factor(name).levels} for name in effects}
    for name, effect in effects.items():
        error = np.sqrt(variance * np.maximum(ratio(np.ones(1), volumes[name]) - 1 / total, 0))
        rows.append({"kind": "base", **places[name], **interval(effect, error, False, quantile)})
    rows += [{"kind": "interaction", **places[name], "estimate": score} for name, score in scores.items()]
    return parameter_table(rows)
