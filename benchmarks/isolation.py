"""Call a function in a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from typing import Any


def elsewhere(function: str, *arguments: Any) -> Any:
    """A child's peak memory starts from its parent's, so the process that measures must stay small."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, function, arguments).result()


def _call(function: str, arguments: tuple[Any, ...]) -> Any:
    module, name = function.split(":")
    return getattr(import_module(f"benchmarks.{module}"), name)(*arguments)
