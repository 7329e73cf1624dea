"""Call a function in a process of its own."""

import compileall
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any


def elsewhere(function: str, *arguments: Any) -> Any:
    """A child's peak memory starts from its parent's, so the process that measures must stay small."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, function, arguments).result()


def _call(function: str, arguments: tuple[Any, ...]) -> Any:
    module, name = function.split(":")
    return getattr(import_module(f"benchmarks.{module}"), name)(*arguments)


def compile_source() -> None:
    """As pip has for the peers, and does for a wheel. A checkout may otherwise be compiled anew in every process."""
    for package in ("tariff_models", "tariff_pipeline"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
