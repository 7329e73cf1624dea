"""Refusals. Each message names the place and the remedy, and is fit to show to a user as it is."""

from collections.abc import Iterable
from difflib import get_close_matches


class ModelError(ValueError):
    """The data or the settings do not allow what was asked.

    Every refusal of the library is one. Its message names the place and the remedy.
    """


class NotApplicableError(ModelError):
    """A `ModelError`: this method or family cannot take these cells, though another may."""


class AliasedError(ModelError):
    """A `ModelError`: the cells cannot tell some terms apart, so their relativities would be arbitrary."""


class NotConvergedError(ModelError):
    """A `ModelError`: rates were asked of a fit that did not converge."""


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_casefold = {str(option).casefold(): str(option) for option in known}
    nearest = get_close_matches(name.casefold(), by_casefold, n=1)
    if nearest:
        return f"Did you mean {by_casefold[nearest[0]]!r}?"
    return f"Choose from {listed(by_casefold.values(), most=20)}." if by_casefold else "There are none to choose from."
