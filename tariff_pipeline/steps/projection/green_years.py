"""Tell from the trend alone that the last years' claims are not all known."""

import numpy as np
import pandas as pd

from tariff_models.estimation.results import Z_95

VISIBLE_SHORTFALL = 0.05  # Of the latest year's claims.
STANDARD_ERRORS_OF_CHANCE = 2.5
MOST_GREEN_YEARS = 2
FEWEST_YEARS_FOR_A_LINE = 3


def factors_to_the_line(table: pd.DataFrame) -> "pd.Series[float]":
    """What would lift the last years to the line of the earlier ones; nothing where chance explains the gap.

    `table` has the years of one trend, or those of frequency and severity, which are then multiplied.
    """
    if table.empty or table["year"].nunique() <= 2:
        return pd.Series(dtype=float)
    table = table.assign(log=np.log(table["index"]), variance=(np.log(table["upper"] / table["index"]) / Z_95) ** 2)
    by_year = table.groupby("year")[["log", "variance"]].sum()
    green = int(np.clip(len(by_year) - FEWEST_YEARS_FOR_A_LINE, 1, MOST_GREEN_YEARS))
    mature, young = by_year.iloc[:-green], by_year.iloc[-green:]

    # The line's value in each young year is a weighted sum of the mature years.
    weight = 1 / (mature["variance"].to_numpy() + 1e-12)
    design = np.column_stack([np.ones(len(by_year)), by_year.index - by_year.index[-1]])
    known, ahead = design[:-green], design[-green:]
    coefficients = np.linalg.solve(known.T * weight @ known, known.T * weight)
    residuals = mature["log"].to_numpy() - known @ coefficients @ mature["log"].to_numpy()
    scatter = max(weight @ residuals**2 / max(len(mature) - 2, 1), 1)
    gaps = ahead @ coefficients @ mature["log"].to_numpy() - young["log"].to_numpy()
    variance = scatter * ((ahead[-1] @ coefficients) ** 2 @ mature["variance"] + young["variance"].iloc[-1])
    if gaps[-1] < max(STANDARD_ERRORS_OF_CHANCE * np.sqrt(variance), -np.log1p(-VISIBLE_SHORTFALL)):
        return pd.Series(dtype=float)
    return pd.Series(np.exp(gaps.clip(0)), young.index)
