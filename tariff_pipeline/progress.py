"""How far the running step has come, for whoever shows it."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

# Each gives a few words on work that is under way. The last is the innermost.
_reporters: list[Callable[[], str]] = []


def describe() -> str:
    """Say in a few words what is under way. May be called from another thread."""
    return ", ".join(filter(None, (reporter() for reporter in _reporters.copy())))


@contextmanager
def reporting(reporter: Callable[[], str]) -> Iterator[None]:
    """Within this block, `describe` includes what the reporter says."""
    _reporters.append(reporter)
    try:
        yield
    finally:
        _reporters.remove(reporter)


def counting(items: Collection[Item], noun: str) -> Iterator[Item]:
    """Yield the items, and meanwhile report, say, "year 2 of 5"."""
    position = ""
    with reporting(lambda: position):
        for number, item in enumerate(items, 1):
            position = f"{noun} {number} of {len(items)}"
            yield item
