"""How the columns of a source were written. A manifest records this, so that quotes are read in the same way."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict  # Pydantic cannot read the standard one before Python 3.12.


class FactorSource(TypedDict):
    """How a factor's column was written in the source."""

    header: str | None
    """The column's name as the last source file spells it; null for a derived column."""
    decimal: NotRequired[str]
    """For a banded factor, the decimal mark: a point or a comma."""
    range: NotRequired[list[float] | None]
    """For a banded factor, the lowest and highest value that was fitted; null where there was none."""


class ExpressionInput(TypedDict):
    """How a column that an expression reads was written in the source."""

    kind: Literal["text", "number", "integer", "date"]
    """What the column holds."""
    header: NotRequired[str]
    """The column's name as the last source file spells it."""
    decimal: NotRequired[str]
    """The decimal mark: a point or a comma."""
    is_code: NotRequired[bool]
    """For text, whether it has codes with leading zeros, which a column of numbers would lose."""
    truths: NotRequired[dict[str, str]]
    """For text, how the source spells `true` and `false`."""
