"""A worry before it is given an amount."""

from typing import NamedTuple


class Concern(NamedTuple):
    text: str
    share: float | None  # Of the cost of claims; None where it is unknown.
