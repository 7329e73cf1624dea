"""What a rating model is made of: factors (by name), numeric values, and indicators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tariff_models.factors import level_text


@dataclass(frozen=True)
class Value:
    """The number that a factor's level stands for, to a power: `Value("kw", 2)`.

    It is measured from the base level, so that the base rate stays the rate at the base levels.
    """

    factor: str
    exponent: float = 1

    def __str__(self) -> str:
        return f"value({self.factor})" + ("" if self.exponent == 1 else f"^{self.exponent:g}")


class Indicator:
    """1 where each named factor has one of the given levels: `Indicator("young_men", {"age": 18, ...})`."""

    def __init__(self, name: str, where: Mapping[str, Any]) -> None:
        self.name = name
        self.where = {factor: _levels(levels) for factor, levels in where.items()}

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Indicator({self.name!r}, {self.where!r})"


Term = str | Value | Indicator


def factors_of(term: Term) -> tuple[str, ...]:
    if isinstance(term, Indicator):
        return tuple(term.where)
    return (term.factor if isinstance(term, Value) else term,)


def labels(terms: Sequence[Term]) -> str:
    return ", ".join(map(str, terms))


def _levels(levels: Any) -> tuple[str, ...]:
    several = isinstance(levels, list | tuple | set | range)
    return tuple(level_text(level) for level in (levels if several else [levels]))
