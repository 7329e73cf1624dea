"""Are there enough claims to estimate this tariff? (Schmitter)

With Q claims in all and q(l) in level l, the paper bounds the variance of a cell's log frequency by

    1/Q + sum over factors of [ 1/q(the cell's level) + sum of 1/(Q - q(l)) over the other levels but the largest ]

The bound can fail where factors are strongly associated, so the verdict follows the exact Poisson
variance, times any overdispersion. Developed counts count as the claims that were observed.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.dispersion import Dispersion, chance_dispersion, overdispersion
from tariff_models.errors import ModelError
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.solver import maximise
from tariff_models.estimation.structure import multiplicative_structure, poisson_covariance
from tariff_models.targets import Target


@dataclass(frozen=True, eq=False)
class Adequacy:
    """Whether there are enough claims to estimate each cell's rate: the result of `sample_adequacy`.

    Variances are those of the log of a cell's fitted frequency. Only `target_precise_exposure_share` is about
    another target.

    Attributes
    ----------
    claims : float
        The number of claims observed.
    variance_limit : float
        The largest variance that meets the tolerance and the confidence.
    variance_bound : float
        Schmitter's bound on the variance, for the worst combination of levels.
    scale_factor : float
        The bound over the limit: how many times the present experience is needed.
    claims_needed, claims_needed_without_thin_levels : float
        The claims that would bring the bound down to the limit; and the same if thin levels are disregarded.
    exact_variance : float
        The largest Poisson variance of an occupied cell.
    claims_needed_exact : float
        The claims that would bring that, times the dispersion, down to the limit.
    bound_holds : bool
        Whether every cell's Poisson variance is within its bound.
    adequate : bool
        The verdict: whether every cell is precise, with a Poisson variance times dispersion within the limit.
    precise_exposure_share : float
        The share of the exposure that is in precise cells.
    worst_combination, costliest_level : str
        The levels that give the largest bound, and the one of them that adds most to it.
    cells : pandas.DataFrame
        Both variances for each occupied cell.
    levels : pandas.DataFrame
        Each level's `contribution` to the bound, and whether it is `thin`.
    dispersion : float
        How many times as much the claim counts vary by chance as Poisson counts; 1 unless that is clear.
    target_precise_exposure_share : float
        As `precise_exposure_share`, for the target. NaN where that needs a `size_variation` and none was given.
    dispersion_about_fit : float
        How many times as much they vary about the multiplicative tariff. Above `dispersion`, it lacks an effect.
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
    dispersion_about_fit: float = 1.0

    def summary(self) -> dict[str, Any]:
        """Collect the figures.

        Returns
        -------
        dict
            Every attribute but the two tables, by its name.
        """
        return {name: value for name, value in vars(self).items() if not isinstance(value, pd.DataFrame)}

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.summary().items())


def claims_for_one_class(tolerance: float = 0.1, confidence: float = 0.95) -> int:
    """Return the claims needed to estimate the frequency of identical risks: the classical (z / tolerance)^2.

    Parameters
    ----------
    tolerance : float, default 0.1
        The error that is accepted, as a share of the true frequency.
    confidence : float, default 0.95
        The probability of being within it. z is its two-sided normal quantile.

    Returns
    -------
    int
        The number of claims, rounded up.

    Raises
    ------
    ModelError
        If either argument is not between 0 and 1.

    Examples
    --------
    (1.96 / 0.1)^2 = 384.2.

    >>> import tariff_models as tm
    >>> tm.claims_for_one_class()
    385
    """
    return math.ceil((_quantile(tolerance, confidence) / tolerance) ** 2)


def sample_adequacy(
    cells: Cells,
    tolerance: float = 0.1,
    confidence: float = 0.95,
    thin_share: float = 0.05,
    *,
    target: Target = "frequency",
    size_variation: float = math.nan,
    finest_cells: Cells | None = None,
) -> Adequacy:
    """Judge whether there are enough claims to estimate every cell's frequency in a multiplicative tariff.

    The verdict follows the exact Poisson variance, times any overdispersion. Schmitter's bound is given beside it,
    and shows which levels cost most.

    Parameters
    ----------
    cells : Cells
        Cells of the target "frequency".
    tolerance : float, default 0.1
        The error that is accepted, as a share of the true frequency.
    confidence : float, default 0.95
        The probability with which a cell must be within it.
    thin_share : float, default 0.05
        A level is thin if it holds less than this share of the exposure, or has no claims.
    target : {"frequency", "severity", "pure_premium", "loss_ratio"}, default "frequency"
        The rate that `Adequacy.target_precise_exposure_share` is about.
    size_variation : float, optional
        The squared coefficient of variation of a claim's size, which every target but the frequency needs.
    finest_cells : Cells, optional
        The same frequencies by all the factors, where `cells` have fewer or coarser ones. The scatter of the rows
        within a cell tells chance from interaction.

    Returns
    -------
    Adequacy
        The verdict `adequate`, the claims needed, and tables by cell and by level.

    Raises
    ------
    ModelError
        If the cells are not of frequencies, or `tolerance` or `confidence` is not between 0 and 1.

    Examples
    --------
    With one factor, a level's variance is one over its claims. Zone B's 1 / 100 is above the limit of
    (ln(0.9) / 1.96)^2 = 1 / 346, so only zone A is precise.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B"], "exposure": [4000, 1000], "claim_count": [400, 100]})
    >>> adequacy = tm.sample_adequacy(tm.Cells.from_frame(rows, ["zone"], "frequency"))
    >>> adequacy.adequate, round(adequacy.exact_variance, 6), adequacy.precise_exposure_share
    (False, 0.01, 0.8)
    """
    if cells.target != "frequency":
        raise ModelError("Adequacy is judged from claim counts. Make the cells with target='frequency'.")
    limit = variance_limit(tolerance, confidence)
    exposure = cells.weight
    cells = _with_observed_counts(cells)
    claims = float(cells.claims.sum())
    levels = _level_table(cells, exposure, thin_share)
    bounds = _schmitter_bounds(cells, levels)
    poisson_variances, about_fit = _exact_variances(cells)
    dispersion = chance_dispersion(about_fit, finest_cells or cells).value
    variances = poisson_variances * dispersion
    precise = variances <= limit

    target_multiple = variance_multiple(target, dispersion, size_variation)
    target_share = math.nan
    if not math.isnan(target_multiple):
        # The multiple is kept above zero, since an infinite variance times zero is undefined.
        target_precise = np.isfinite(poisson_variances) & (poisson_variances * max(target_multiple, 1e-300) <= limit)
        target_share = float(exposure[target_precise].sum() / exposure.sum())

    def claims_needed(variance: float) -> float:
        return float(np.ceil(claims * variance / limit)) if math.isfinite(variance) else math.inf

    worst_names = bounds.worst_levels["factor"] + " = " + bounds.worst_levels["level"]
    return Adequacy(
        claims=claims,
        variance_limit=limit,
        variance_bound=bounds.worst,
        scale_factor=bounds.worst / limit,
        claims_needed=claims_needed(bounds.worst),
        claims_needed_without_thin_levels=claims_needed(bounds.worst_without_thin_levels),
        exact_variance=float(poisson_variances.max()),
        claims_needed_exact=claims_needed(float(variances.max())),
        bound_holds=bool((poisson_variances <= bounds.by_cell * (1 + 1e-9)).all()),
        adequate=bool(precise.all()),
        precise_exposure_share=float(exposure[precise].sum() / exposure.sum()),
        worst_combination=", ".join(worst_names),
        costliest_level=str(worst_names.iloc[int(bounds.worst_levels["contribution"].argmax())]),
        cells=cells.levels_frame().assign(
            exposure=exposure,
            claim_count=cells.claims,
            variance_bound=bounds.by_cell,
            exact_variance=poisson_variances,
            claims_needed=np.ceil(claims * bounds.by_cell / limit) if claims > 0 else np.inf,
            precise=precise,
        ),
        levels=levels,
        dispersion=dispersion,
        target_precise_exposure_share=target_share,
        dispersion_about_fit=about_fit.value,
    )


def precise_share(cells: Cells, tolerance: float = 0.1, confidence: float = 0.95) -> float:
    """The share of the weight whose rate is precise, from the scatter of amounts alone; NaN where there is none."""
    variances, (dispersion, _) = _exact_variances(cells)
    precise = variances * dispersion <= variance_limit(tolerance, confidence)
    return math.nan if math.isnan(dispersion) else float(cells.weight[precise].sum() / cells.weight.sum())


def chance_squares(cells: Cells, rates: Floats, parameters: float) -> Floats:
    """Each cell's sum of its rows' squared errors, scaled up for what was estimated; NaN if the rows are too few.

    Where most rows share a cell, they are measured about its own rate, so that an interaction is not taken for chance.
    Otherwise they are measured about the fitted `rates`.
    """
    rows = cells.rows.sum()
    if rows >= 2 * len(cells):
        rates, parameters = cells.observed, len(cells)
    return cells.squares_about(rates) * (rows / (rows - parameters) if rows > parameters else math.nan)


def variance_limit(tolerance: float, confidence: float) -> float:
    """The largest variance of a log rate that keeps it within the tolerance: (ln(1 - tolerance) / z)^2."""
    z = _quantile(tolerance, confidence)
    return (math.log(1 - tolerance) / z) ** 2


def _with_observed_counts(cells: Cells) -> Cells:
    """Scale the weights so that the cells hold the claims observed, before development and trend."""
    if cells.count_factor is None:
        return cells
    scatter = cells.scatter
    if scatter is not None:
        squared_factor = cells.count_factor**2
        scatter = scatter._replace(
            squares=scatter.squares / squared_factor,
            products=scatter.products / squared_factor,
            weights=scatter.weights / squared_factor,
        )
    return replace(cells, weight=cells.weight / cells.count_factor, count_factor=None, scatter=scatter)


def variance_multiple(target: Target, dispersion: float, size_variation: float) -> float:
    """The variance of a target's log rate, over the Poisson variance of the log frequency."""
    if target == "frequency":
        return dispersion
    if target == "severity":
        return size_variation
    return dispersion + size_variation  # A sum of claims varies by their number and by their sizes.


class _Bounds(NamedTuple):
    """Schmitter's bound for each cell, and for the worst combination of levels, whether it is occupied or not."""

    by_cell: Floats
    worst: float
    worst_without_thin_levels: float
    worst_levels: pd.DataFrame


def _schmitter_bounds(cells: Cells, levels: pd.DataFrame) -> _Bounds:
    """Add up the contributions in the table of levels."""
    claims = float(cells.claims.sum())
    overall_term = 1 / claims if claims > 0 else math.inf
    by_factor = [rows for _, rows in levels.groupby("factor", sort=False)]
    by_cell = np.full(len(cells), overall_term)
    for name, rows in zip(cells.names, by_factor, strict=True):
        by_cell += rows["contribution"].to_numpy()[cells.codes_of(name)]
    worst_levels = levels.loc[[rows["contribution"].idxmax() for rows in by_factor]]
    largest_without_thin = levels[~levels["thin"]].groupby("factor")["contribution"].max()
    return _Bounds(
        by_cell=by_cell,
        worst=overall_term + float(worst_levels["contribution"].sum()),
        worst_without_thin_levels=overall_term + float(largest_without_thin.sum()),
        worst_levels=worst_levels,
    )


def _level_table(cells: Cells, exposure: Floats, thin_share: float) -> pd.DataFrame:
    """The table of `Adequacy.levels`."""
    parts = []
    for factor in cells.factors:
        level_exposure = cells.by_level(factor.name, exposure)
        claims = cells.level_claims[factor.name]
        thin = (level_exposure < thin_share * level_exposure.sum()) | (claims <= 0)
        thin[np.argmax(claims)] = False  # Something must be left to rate.
        columns = {
            "factor": factor.name,
            "level": factor.levels,
            "exposure": level_exposure,
            "claim_count": claims,
            "contribution": _contributions(claims) if factor in cells.free else 0.0,
            "thin": thin,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _contributions(claims: Floats) -> Floats:
    """What a factor adds to the bound of a cell, for each of its levels, given their claims."""
    ones = np.ones(len(claims))
    largest, second_largest = np.argsort(-claims, kind="stable")[:2]
    terms = ratio(ones, claims.sum() - claims, otherwise=0.0)
    # The largest level never enters the sum: it is the cell's level, or the largest of the others.
    terms[largest] = 0.0
    # Each level leaves out its term, too. The largest leaves out that of the second largest.
    left_out = terms.copy()
    left_out[largest] = terms[second_largest]
    return np.asarray(ratio(ones, np.maximum(claims, 0), otherwise=np.inf) + terms.sum() - left_out)


def _exact_variances(cells: Cells) -> tuple[Floats, Dispersion]:
    """Each cell's variance x' (X' diag(w f) X)^-1 x at the Poisson fit, and the dispersion.

    A variance is infinite where the fit gives a rate of zero.
    """
    variances = np.full(len(cells), np.inf)
    if not cells.claims.sum() > 0:
        return variances, Dispersion()
    structure = multiplicative_structure(cells)
    solution = maximise(structure, QuasiLikelihood(1))
    if solution.status != "converged":
        return variances, Dispersion()
    fitted_cells, rates = structure.cells, solution.mean.rate
    variances[structure.live] = structure.z.quadratic_forms(poisson_covariance(structure, solution.mean))
    if cells.target == "frequency":
        return variances, overdispersion(fitted_cells, rates, structure.width)
    squares = chance_squares(fitted_cells, rates, structure.width)
    return variances, Dispersion(float(squares.sum() / (fitted_cells.weight @ rates)))


def _quantile(tolerance: float, confidence: float) -> float:
    """The two-sided normal quantile of `confidence`, once both arguments are checked."""
    if not (0 < tolerance < 1 and 0 < confidence < 1):
        raise ModelError("`tolerance` and `confidence` are shares between 0 and 1, such as 0.1 and 0.95.")
    return float(ndtri((1 + confidence) / 2))
