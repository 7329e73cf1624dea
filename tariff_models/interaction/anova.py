"""ANOVA: f = grand mean + sum of (each factor's marginal mean - grand mean) + product of one score per factor."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from tariff_models import diagnostics
from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.estimation.results import interval, parameter_table, student_quantile
from tariff_models.estimation.structure import Structure
from tariff_models.fit import Fit
from tariff_models.interaction.calibrated import AdditiveTable, InteractionTest, rank_pairs
from tariff_models.interaction.noise import Noise, noise_of
from tariff_models.interaction.product_term import ProductTerm, best_scores
from tariff_models.tariff import Kind, RateTable, Tariff, fixed_tables


def anova(cells: Cells, *, test: bool = True, seed: int = 0) -> Fit:
    """Fit an additive tariff with one product term for the interaction, and test whether that term is needed.

    The model is::

        rate = grand mean + sum of (each factor's marginal mean - grand mean) + product of one score per factor

    The scores are fitted to the residuals of the additive part by weighted least squares. A fixed scale multiplies
    the whole rate. The fit is not balanced, and its rates can be negative; the notes say so when they are.

    Parameters
    ----------
    cells : Cells
        The experience. The method is made for thick tables with few empty cells.
    test : bool, default True
        Whether to make the Monte Carlo tests of interaction, for all factors together and for each pair.
    seed : int, default 0
        The seed of those tests. The rates do not depend on it.

    Returns
    -------
    Fit
        `parameters` has the grand mean, each level's amount, and the scores. In `statistics`, `p_value` is that of
        the Monte Carlo test, or NaN without one. `f_statistic` and `tabled_p_value` are the paper's F test, which
        rejects far too often. ``tables["additive"]`` has the rates without the product term. With `test`,
        ``tables["pairs"]`` ranks the pairs of factors by their interaction, and ``tables["pair_residuals"]`` has
        the residuals that those tests saw. `status` is "failed" if the scores do not settle.

    Raises
    ------
    AliasedError
        If the cells cannot tell some factors apart.
    NotApplicableError
        If the claims do not sum to a positive number.

    Examples
    --------
    The rate is 100, with -20, 0 or 20 by zone and -10 or 10 by body. The interaction is (-1, 0, 1) times (-5, 5).

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({
    ...     "zone": ["a", "a", "b", "b", "c", "c"],
    ...     "body": ["car", "van"] * 3,
    ...     "exposure": 1,
    ...     "claim_amount": [70 + 5, 90 - 5, 90, 110, 110 - 5, 130 + 5],
    ... })
    >>> fit = tm.anova(tm.Cells.from_frame(rows, ["zone", "body"], "pure_premium"), test=False)
    >>> fit.tables["additive"]["fitted"].round(2).tolist()
    [70.0, 90.0, 90.0, 110.0, 110.0, 130.0]
    >>> fit.predict(rows).round(2).tolist()
    [75.0, 85.0, 90.0, 110.0, 105.0, 135.0]
    """
    names = [f.name for f in cells.free]
    weight, observed = _net_of_fixed_scales(cells)
    additive_parameters = max(Structure(cells, base=names, multipliers=[]).width, 1)  # Also refuses aliased factors.
    freedom = len(cells) - additive_parameters - 1
    margins = _margins(cells, names, weight)
    additive_residual = observed - margins.grand_mean - sum(margins.effects[n][cells.codes_of(n)] for n in names)
    interaction = _Interaction(scores={}, residual=additive_residual, converged=True)
    if len(names) > 1 and np.abs(additive_residual).max() > 1e-12 * np.abs(observed).max():
        interaction = _fit_interaction(cells, margins, weight, additive_residual)

    additive_squares = float(weight @ additive_residual**2)
    residual_squares = float(weight @ interaction.residual**2)
    variance = residual_squares / freedom if freedom > 0 else np.nan
    additive_rates = (observed - additive_residual) * cells.scale
    not_positive = (observed - interaction.residual) <= 0
    statistics: dict[str, Any] = {
        "grand_mean": margins.grand_mean,
        "parameters": 1 + sum(len(levels) - 1 for levels in (*margins.effects.values(), *interaction.scores.values())),
        "degrees_of_freedom": max(freedom, 0),
        **_paper_test(additive_squares, residual_squares, freedom if interaction.scores else 0),
        "p_value": np.nan,
        "residual_variance": variance,
        "cells_not_positive": int(not_positive.sum()),
        **{f"additive_{name}": value for name, value in diagnostics.measures(cells, additive_rates).items()},
        "interval_method": "Student's t, variance 1 / weight",
    }
    tables = {"additive": cells.levels_frame().assign(weight=cells.weight, fitted=additive_rates)}
    if test and len(names) > 1:
        overall, table, noise = calibrated_test(cells, seed)
        statistics |= {"p_value": overall.p_value, "explained_share": overall.explained_share, "draws": overall.draws}
        tables["pairs"], pair_residuals = rank_pairs(table, names, observed, seed, noise)
        tables["pair_residuals"] = _with_level_names(cells, pair_residuals)

    notes = []
    if not interaction.converged:
        notes.append(
            "The interaction scores do not settle: in a sparse table they can grow without limit in the empty "
            "cells. Group thin levels, or use fewer factors."
        )
    if not_positive.any():
        notes.append(f"The fitted rate is not positive at {cells.describe(not_positive)}.")
    if freedom < 1 or len(names) < 2:
        notes.append("There is no test of interaction: it needs two factors, and more cells than parameters.")
    return Fit(
        method="anova",
        cells=cells,
        tariff=_tariff(cells, margins, interaction.scores),
        parameters=_parameter_table(cells, margins, interaction.scores, variance, quantile=student_quantile(freedom)),
        refit=partial(anova, test=False),
        status="converged" if interaction.converged else "failed",
        statistics=statistics,
        tables=tables,
        notes=tuple(notes),
    )


class CalibratedTest(NamedTuple):
    """A test, with the table and the noise that it drew from."""

    result: InteractionTest
    table: AdditiveTable
    noise: Noise | None


def calibrated_test(cells: Cells, seed: int = 0) -> CalibratedTest:
    """Test for an interaction of all the factors together."""
    weight, observed = _net_of_fixed_scales(cells)
    table = AdditiveTable([cells.codes_of(f.name) for f in cells.free], weight)
    frequency = None
    if cells.target == "frequency":
        frequency = table.fitted(observed)
    elif cells.counts is not None:
        frequency = table.fitted(cells.counts / weight)
    noise = noise_of(cells, table.fitted(observed), frequency, freedom=table.degrees_of_freedom + 1)
    return CalibratedTest(table.test(observed, seed, noise), table, noise)


@dataclass(frozen=True)
class _Margins:
    """The additive part. By factor, `effects` has each level's mean less the grand mean, and `volumes` its weight."""

    grand_mean: float
    effects: dict[str, Floats]
    volumes: dict[str, Floats]


@dataclass(frozen=True)
class _Interaction:
    """Each factor's scores, if there is a product term, and what is then left of each cell's rate."""

    scores: dict[str, Floats]
    residual: Floats
    converged: bool


def _net_of_fixed_scales(cells: Cells) -> tuple[Floats, Floats]:
    """Return the weights and the rates, with the fixed scales moved from the rates into the weights."""
    return cells.weight * cells.scale, cells.observed / cells.scale


def _margins(cells: Cells, names: list[str], weight: Floats) -> _Margins:
    grand_mean = float(cells.claims.sum() / weight.sum())
    volumes = {name: cells.by_level(name, weight) for name in names}
    effects = {name: ratio(cells.level_claims[name], volumes[name]) - grand_mean for name in names}
    return _Margins(grand_mean, effects, volumes)


def _fit_interaction(cells: Cells, margins: _Margins, weight: Floats, residual: Floats) -> _Interaction:
    names, volumes = list(margins.volumes), list(margins.volumes.values())
    term = ProductTerm([cells.codes_of(name) for name in names], [len(volume) for volume in volumes], weight)
    scores, converged = best_scores(term, residual)
    normalised = _normalised([column[:, 0] for column in scores], volumes)
    return _Interaction(dict(zip(names, normalised, strict=True)), residual - term.values(scores)[:, 0], converged)


def _normalised(scores: list[Floats], volumes: list[Floats]) -> list[Floats]:
    """Give all factors but the first unit size and a positive largest score, since only the product is determined."""
    for i in range(1, len(scores)):
        size = np.sqrt(np.average(scores[i] ** 2, weights=volumes[i])) or 1.0
        size *= np.sign(scores[i][np.argmax(np.abs(scores[i]))]) or 1.0
        scores[0] = scores[0] * size
        scores[i] = scores[i] / size
    return scores


def _paper_test(additive_squares: float, residual_squares: float, freedom: int) -> dict[str, float]:
    """Return the paper's F and its tabled p-value, which is far too small: the scores were fitted to the residuals."""
    if freedom < 1:
        return {"f_statistic": np.nan, "tabled_p_value": np.nan}
    statistic = freedom * (additive_squares - residual_squares) / residual_squares if residual_squares > 0 else np.inf
    return {"f_statistic": statistic, "tabled_p_value": float(fdtrc(1, freedom, statistic))}


def _tariff(cells: Cells, margins: _Margins, scores: dict[str, Floats]) -> Tariff:
    def rate_table(kind: Kind, name: str, values: Floats) -> RateTable:
        """A level without cells is rated as the base level."""
        factor = cells.factor(name)
        at_base = np.nan_to_num(values[factor.code(factor.base)])
        return RateTable(kind, (name,), np.where(margins.volumes[name] > 0, values, at_base))

    tables = [RateTable.constant("base", margins.grand_mean)]
    tables += [rate_table("base", name, effect) for name, effect in margins.effects.items()]
    tables += fixed_tables(cells.factors)
    if scores:
        tables += [rate_table("interaction", name, score) for name, score in scores.items()]
        tables += fixed_tables(cells.factors, "interaction")
    return Tariff(cells.factors, tuple(tables))


def _with_level_names(cells: Cells, residuals: pd.DataFrame) -> pd.DataFrame:
    """Replace each row's example cell by that cell's levels of the row's two factors."""
    example_cells = residuals.pop("example").to_numpy()
    for position, side in ((1, "first"), (3, "second")):
        levels = np.empty(len(residuals), dtype=object)
        for name, rows in residuals.groupby(f"{side}_factor").indices.items():
            factor = cells.factor(str(name))
            levels[rows] = np.array(factor.levels, dtype=object)[cells.codes_of(factor.name)[example_cells[rows]]]
        residuals.insert(position, f"{side}_level", pd.Series(levels, dtype="str"))
    return residuals


def _parameter_table(
    cells: Cells, margins: _Margins, scores: dict[str, Floats], variance: float, quantile: float
) -> pd.DataFrame:
    """Tabulate the estimates, where a cell of weight w has the variance `variance` / w. Scores get no intervals."""
    total_weight = (cells.weight * cells.scale).sum()
    error = np.sqrt([variance / total_weight])
    groups: list[dict[str, Any]] = [
        {"kind": "base", **interval(np.array([margins.grand_mean]), error, logs=False, quantile=quantile)}
    ]
    labels = {name: {"term": name, "factor": name, "level": cells.factor(name).levels} for name in margins.effects}
    for name, effect in margins.effects.items():
        error = np.sqrt(variance * np.maximum(ratio(np.ones(1), margins.volumes[name]) - 1 / total_weight, 0))
        groups.append({"kind": "base", **labels[name], **interval(effect, error, logs=False, quantile=quantile)})
    groups += [{"kind": "interaction", **labels[name], "estimate": score} for name, score in scores.items()]
    return parameter_table(groups)
