"""Rating factors and their levels. A level is always text."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats
from tariff_models.errors import ModelError, listed, suggestion

MISSING = "(missing)"


@dataclass(frozen=True)
class Factor:
    """A rating factor. Wherever a factor is asked for, its name alone stands for one with these defaults.

    Levels may be given as numbers; they are kept as text, and 1 and 1.0 are both level ``"1"``.

    Attributes
    ----------
    name : str
        The column that holds the levels.
    levels : tuple of str, optional
        The order of the levels. Left empty, they are read from the data and sorted naturally.
    ordered : bool, default False
        Whether neighbouring levels are alike, as ages are. Such levels are smoothed, and join only their neighbours.
    base : str, optional
        The level with relativity 1. By default, the one with most weight.
    fixed : mapping of level to float, optional
        A multiplier for every level, which is then not estimated.
    values : mapping of level to float, optional
        The numbers that levels stand for in a `Value` term. By default, the levels read as numbers.
    within : str, optional
        The factor that this one is nested in, as a model of car is in its make.
    location : mapping of level to (float, float), optional
        The longitude and latitude of levels, in degrees.

    Raises
    ------
    ModelError
        If a location is out of range.

    Examples
    --------
    >>> import tariff_models as tm
    >>> bonus = tm.Factor("bonus_class", levels=(1, 2, 3), ordered=True, base=2)
    >>> bonus.levels, bonus.base_code
    (('1', '2', '3'), 1)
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
        for attribute in ("fixed", "values"):
            by_level = getattr(self, attribute)
            if by_level is not None:
                numbers = {level_text(level): float(number) for level, number in by_level.items()}
                object.__setattr__(self, attribute, numbers)
        if self.location is not None:
            places = {level_text(level): (float(lon), float(lat)) for level, (lon, lat) in self.location.items()}
            out_of_range = [level for level, (lon, lat) in places.items() if abs(lon) > 360 or abs(lat) > 90]
            if out_of_range:
                raise ModelError(
                    f"{listed(out_of_range)} of {self.name!r} are at no place on earth. "
                    "Give the longitude and then the latitude, in degrees."
                )
            object.__setattr__(self, "location", places)

    @property
    def base_code(self) -> int:
        """The position of the base level."""
        return self.code(self.base)

    def code(self, level: object) -> int:
        """Return the position of a level.

        Parameters
        ----------
        level : object
            The level, as text or as the value that it stands for.

        Returns
        -------
        int
            Its index in `levels`.

        Raises
        ------
        ModelError
            If the factor has no such level.
        """
        text = level_text(level)
        if text not in self.levels:
            raise ModelError(f"Factor {self.name!r} has no level {text!r}. {suggestion(text, self.levels)}")
        return self.levels.index(text)

    def fixed_scale(self) -> Floats:
        """Return the fixed multiplier of each level.

        Returns
        -------
        numpy.ndarray
            In the order of `levels`; all 1 where the factor is estimated.

        Raises
        ------
        ModelError
            If `fixed` has no positive multiplier for some level.
        """
        if self.fixed is None:
            return np.ones(len(self.levels))
        if lacking := [level for level in self.levels if not 0 < self.fixed.get(level, 0) < math.inf]:
            raise ModelError(
                f"The fixed scale of {self.name!r} has no positive multiplier for {listed(lacking)}. "
                "Give one for every level."
            )
        return np.array([self.fixed[level] for level in self.levels])

    def numbers(self) -> Floats:
        """Return the number that each level stands for.

        Returns
        -------
        numpy.ndarray
            In the order of `levels`: the level's entry in `values`, or else the level read as a number.

        Raises
        ------
        ModelError
            If a level has neither.
        """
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
    """Sort distinct levels: numbers by value, then text with `P9` before `P10`, then the missing level."""
    return sorted(set(levels), key=_natural_key)


class _NaturalKey(NamedTuple):
    is_missing: bool
    is_text: bool
    number: float
    pieces: list[str | int]
    level: str


def _natural_key(level: str) -> _NaturalKey:
    number = as_number(level)
    # The split gives text and digits in turn, so like is always compared with like.
    pieces = [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"([0-9]+)", level.casefold()))]
    return _NaturalKey(
        is_missing=level == MISSING, is_text=number is None, number=number or 0.0, pieces=pieces, level=level
    )


def encode(column: "pd.Series[Any]") -> tuple[Codes, list[str]]:
    """A column as codes into its levels, and those levels. A categorical column keeps its order of levels."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, values = (column.array.codes, column.cat.categories) if categorical else pd.factorize(column)
    texts = [level_text(value) for value in values]
    if (codes < 0).any():
        texts.append(MISSING)  # A missing value has the code -1, which picks the last text.
    levels = list(dict.fromkeys(texts)) if categorical else natural_order(texts)
    if texts == levels and MISSING not in texts:
        return codes, levels  # A categorical's narrow codes are much faster to work with than a wide copy.
    return positions(texts, levels).take(codes), levels


def positions(texts: Iterable[str], levels: Iterable[str]) -> Codes:
    """Where each text stands among the levels; -1 where it is not among them."""
    position = {level: i for i, level in enumerate(levels)}
    return np.array([position.get(text, -1) for text in texts], dtype=np.intp)


def column_of(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    """The one column of that name; refuses a table that has none or several."""
    if name not in frame.columns:
        raise ModelError(f"The table has no column {name!r}. {suggestion(name, frame.columns)}")
    column: pd.Series[Any] | pd.DataFrame = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ModelError(f"The table has {column.shape[1]} columns named {name!r}. Drop or rename all but one.")
    return column
