"""What a rating model is made of: factors (by name), numeric values, and indicators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tariff_models.factors import level_text


@dataclass(frozen=True)
class Value:
    """A numeric term for `fit_grm`: the number that a factor's level stands for, to a power.

    It is measured from the base level, so that the base rate stays the rate at the base levels.

    Attributes
    ----------
    factor : str
        A factor whose levels are numbers, or are given numbers by `Factor.values`.
    exponent : float, default 1
        The power.

    Examples
    --------
    >>> import tariff_models as tm
    >>> print(tm.Value("kw", 2))
    value(kw)^2
    """

    factor: str
    exponent: float = 1

    def __str__(self) -> str:
        return f"value({self.factor})" + ("" if self.exponent == 1 else f"^{self.exponent:g}")


class Indicator:
    """A term for `fit_grm` that is 1 where each named factor has one of the given levels, and 0 elsewhere.

    Parameters
    ----------
    name : str
        What to call the term in tables.
    where : mapping of str to a level or levels
        For each factor, one level, or a list, tuple, set or range of them.

    Examples
    --------
    >>> import tariff_models as tm
    >>> tm.Indicator("young_in_town", {"age": range(18, 20), "region": "City"})
    Indicator('young_in_town', {'age': ('18', '19'), 'region': ('City',)})
    """

    def __init__(self, name: str, where: Mapping[str, Any]) -> None:
        self.name = name
        self.where = {factor: _level_texts(levels) for factor, levels in where.items()}

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Indicator({self.name!r}, {self.where!r})"


Term = str | Value | Indicator


def factors_of(term: Term) -> tuple[str, ...]:
    """The names of the factors that a term depends on."""
    if isinstance(term, Indicator):
        return tuple(term.where)
    return (term.factor if isinstance(term, Value) else term,)


def labels(terms: Sequence[Term]) -> str:
    """Some terms as one text, for a table or a message."""
    return ", ".join(map(str, terms))


def _level_texts(levels: Any) -> tuple[str, ...]:
    """One level or several, as a tuple of texts."""
    several = isinstance(levels, list | tuple | set | range)
    return tuple(level_text(level) for level in (levels if several else [levels]))
