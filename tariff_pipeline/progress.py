"""How far the running step has come, for whoever shows it."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

# Each gives a few words on work that is under way. The last is the innermost.
_sources: list[Callable[[], str]] = []


def describe() -> str:
    """May be called from another thread."""
    return ", ".join(filter(None, (source() for source in _sources.copy())))


@contextmanager
def told_by(source: Callable[[], str]) -> Iterator[None]:
    _sources.append(source)
    try:
        yield
    finally:
        _sources.remove(source)


def counting(items: Collection[Item], noun: str) -> Iterator[Item]:
    for number, item in enumerate(items, 1):
        with told_by(f"{noun} {number} of {len(items)}".__str__):
            yield item
