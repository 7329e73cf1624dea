"""Check a triangle's labels and cells."""

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError, listed


def cells_of(triangle: pd.DataFrame, name: str = "triangle") -> Floats:
    """Return the cells as numbers, with NaN for those that are unknown."""
    if not isinstance(triangle, pd.DataFrame) or triangle.empty:
        raise ModelError(f"The {name} must be a pandas DataFrame with a row for each origin and a column for each age.")
    if len(triangle.columns) < 2:
        raise ModelError(f"The {name} has one age only, which shows no development. Give at least two.")
    for kind, labels in (("origins", triangle.index), ("ages", triangle.columns)):
        if labels.has_duplicates:
            repeated = listed(labels[labels.duplicated()].unique())
            raise ModelError(f"The {name} repeats the {kind} {repeated}. Give each once.")
    ages = as_numbers(triangle.columns)
    if np.isnan(ages).any():
        raise ModelError(f"The {name}'s ages must be numbers, and are {listed(triangle.columns)}. Rename its columns.")
    for kind, labels in (("origins", triangle.index), ("ages", triangle.columns)):
        numbers = pd.Index(as_numbers(labels))
        if not (labels if numbers.hasnans else numbers).is_monotonic_increasing:
            raise ModelError(f"The {name}'s {kind} do not rise: {listed(labels, 20)}. Sort them, and leave out totals.")
    if not np.allclose(np.diff(ages), ages[1] - ages[0]):
        raise ModelError(
            f"The {name}'s ages are not evenly spaced: {listed(triangle.columns, 20)}. "
            "Add an empty column for each age that is missing."
        )

    cells = np.column_stack([as_numbers(column) for _, column in triangle.items()])
    for row, column in np.argwhere(triangle.notna().to_numpy() & ~np.isfinite(cells))[:1]:
        raise ModelError(
            f"The {name} has '{triangle.iat[row, column]!s}' for origin {triangle.index[row]} at age "
            f"{triangle.columns[column]}. Give a finite number, or NaN where it is unknown."
        )
    if (is_empty := np.asarray(np.isnan(cells).all(axis=1))).any():
        raise ModelError(
            f"The {name} has no value for origin {listed(triangle.index[is_empty])}. "
            "Give zeros if it had no claims, or leave it out."
        )
    return cells


def times_of(origins: pd.Index) -> Floats:
    """Return where each origin lies in time, in steps of the shortest gap between two."""
    numbers = as_numbers(origins)
    if len(origins) < 2 or np.isnan(numbers).any():
        return np.arange(len(origins), dtype=float)
    return np.asarray((numbers - numbers[0]) / np.diff(numbers).min())


def as_numbers(values: "pd.Index | pd.Series") -> Floats:
    """NaN for what is no number, dates included."""
    if values.dtype.kind in "iuf":
        return values.to_numpy(float, na_value=np.nan)
    return pd.to_numeric(pd.Series(values.astype(str)), errors="coerce").to_numpy(float, na_value=np.nan)
