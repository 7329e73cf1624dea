"""Rating factors and their levels. A level is always text."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats
from tariff_models.errors import ModelError, listed, suggestion

MISSING = "(missing)"


@dataclass(frozen=True)
class Factor:
    """A rating factor.

    `levels` gives the order of the levels; left empty, they are read from the data and sorted naturally.
    `base` is the level with relativity 1 (default: the one with most weight). `fixed` gives every level a
    multiplier that is not estimated. `values` gives levels a number, for numeric terms. `within` names the
    factor that this one is nested in, and `location` gives levels a longitude and a latitude in degrees.
    """

    name: str
    levels: tuple[str, ...] = ()
    ordered: bool = False
    base: str | None = None
    fixed: Mapping[Any, float] | None = None
    values: Mapping[Any, float] | None = None
    within: str | None = None
    location: Mapping[Any, Sequence[float]] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", tuple(map(level_text, self.levels)))
        if self.base is not None:
            object.__setattr__(self, "base", level_text(self.base))
        for key in ("fixed", "values"):
            if (given := getattr(self, key)) is not None:
                object.__setattr__(self, key, {level_text(k): float(v) for k, v in given.items()})
        if self.location is not None:
            places = {level_text(level): (float(x), float(y)) for level, (x, y) in self.location.items()}
            if off := [level for level, (x, y) in places.items() if abs(x) > 360 or abs(y) > 90]:
                raise ModelError(
                    f"{listed(off)} of {self.name!r} are at no place on earth. "
                    "Give the longitude and then the latitude, in degrees."
                )
            object.__setattr__(self, "location", places)

    def code(self, level: object) -> int:
        """The position of a level."""
        text = level_text(level)
        if text not in self.levels:
            raise ModelError(f"Factor {self.name!r} has no level {text!r}. {suggestion(text, self.levels)}")
        return self.levels.index(text)

    def fixed_scale(self) -> Floats:
        """The fixed multiplier of each level; all 1 where the factor is estimated."""
        if self.fixed is None:
            return np.ones(len(self.levels))
        if lacking := [level for level in self.levels if not 0 < self.fixed.get(level, 0) < math.inf]:
            raise ModelError(
                f"The fixed scale of {self.name!r} has no positive multiplier for {listed(lacking)}. "
                "Give one for every level."
            )
        return np.array([self.fixed[level] for level in self.levels])

    def numbers(self) -> Floats:
        """The number that each level stands for."""
        numbers = [(self.values or {}).get(level, as_number(level)) for level in self.levels]
        if lacking := [level for level, n in zip(self.levels, numbers, strict=True) if n is None]:
            raise ModelError(
                f"A numeric term needs a number for {listed(lacking)} of {self.name!r}. "
                "Give them in the factor's `values`."
            )
        return np.array(numbers, dtype=float)


def level_text(value: Any) -> str:
    """The level that a value stands for: 1 and 1.0 are both level `1`."""
    if type(value) is str:
        return value or MISSING
    if pd.isna(value) or value == "":
        return MISSING
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_number(level: str) -> float | None:
    """The level as a finite number, if it is written as one."""
    try:
        number = float(level)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def natural_order(levels: Iterable[str]) -> list[str]:
    """Numbers by value, then text with `P9` before `P10`, then the missing level."""

    def key(level: str) -> tuple[bool, bool, float, list[Any], str]:
        number = as_number(level)
        parts = re.split(r"([0-9]+)", level.casefold())
        words = [int(part) if i % 2 else part for i, part in enumerate(parts)]
        return level == MISSING, number is None, number or 0.0, words, level

    return sorted(set(levels), key=key)


def encode(column: "pd.Series[Any]") -> tuple[Codes, list[str]]:
    """A column as codes into its levels. A categorical column keeps its order of levels."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    raw, values = (column.array.codes, column.cat.categories) if categorical else pd.factorize(column)
    # Code -1, a missing value, picks the last text.
    texts = [level_text(value) for value in values] + ([MISSING] if (raw < 0).any() else [])
    levels = list(dict.fromkeys(texts)) if categorical else natural_order(texts)
    # A categorical's own narrow codes are much faster to work with than a wide copy.
    return (raw if texts == levels and MISSING not in texts else positions(texts, levels).take(raw)), levels


def positions(texts: Iterable[str], levels: Iterable[str]) -> Codes:
    """Where each text stands among the levels; -1 where it is not among them."""
    position = {level: i for i, level in enumerate(levels)}
    return np.array([position.get(text, -1) for text in texts], dtype=np.intp)


def column_of(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    if name not in frame.columns:
        raise ModelError(f"The table has no column {name!r}. {suggestion(name, frame.columns)}")
    column: pd.Series[Any] | pd.DataFrame = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ModelError(f"The table has {column.shape[1]} columns named {name!r}. Drop or rename all but one.")
    return column
