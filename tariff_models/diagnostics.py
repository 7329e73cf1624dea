"""Balance and goodness of fit, for any fitted rates: the measures of Ajne's appendix and of the ANOVA paper."""

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells


def chi_square(cells: Cells, fitted: Floats) -> float:
    """sum w (y - f)^2 / f. NaN where a rate is negative, or is zero in a cell with claims."""
    if ((fitted < 0) | ((fitted == 0) & (cells.observed != 0))).any():
        return np.nan
    return float(ratio(cells.weight * (cells.observed - fitted) ** 2, fitted, otherwise=0.0).sum())


def measures(cells: Cells, fitted: Floats) -> dict[str, float]:
    """Measures over all cells.

    balance            = sum w f / sum w y
    average_error      = sum w |y - f| / sum w y
    squared_error      = sum w (y - f)^2 / sum w
    variance_reduction = 1 - sum w (y - f)^2 / sum w (y - mean)^2
    """
    weight = cells.weight
    residual = cells.observed - fitted
    claims = cells.claims.sum() or np.nan
    total_squares = _squares_about_mean(cells).sum() or np.nan
    squares = (weight * residual**2).sum()
    return {
        "chi_square": chi_square(cells, fitted),
        "balance": float((weight * fitted).sum() / claims),
        "variance_reduction": float(1 - squares / total_squares),
        "average_error": float((weight * np.abs(residual)).sum() / claims),
        "squared_error": float(squares / weight.sum()),
    }


def marginals(cells: Cells, fitted: Floats, size_chi_square: float) -> pd.DataFrame:
    """Measures for each level.

    A level meets the size requirement where its claims are at least 9 * `size_chi_square` / cells: three standard
    deviations from zero.
    """
    squares = cells.weight * (cells.observed - fitted) ** 2
    total_squares = _squares_about_mean(cells)
    parts = []
    for factor in cells.factors:
        weight = cells.level_weights[factor.name]
        claims = cells.level_claims[factor.name]
        fitted_claims = cells.by_level(factor.name, cells.weight * fitted)
        unexplained = ratio(cells.by_level(factor.name, squares), cells.by_level(factor.name, total_squares))
        columns = {
            "factor": factor.name,
            "level": list(factor.levels),
            "weight": weight,
            "observed": ratio(claims, weight),
            "fitted": ratio(fitted_claims, weight),
            "balance": ratio(fitted_claims, claims),
            "variance_reduction": 1 - unexplained,
            "meets_size_requirement": (claims > 0) & (claims >= 9 * size_chi_square / len(cells)),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _squares_about_mean(cells: Cells) -> Floats:
    return np.asarray(cells.weight * (cells.observed - cells.claims.sum() / cells.weight.sum()) ** 2)
