"""Processes that work ahead of a run from the command line, on the cores that it leaves idle. See `steps/ahead.py`."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tariff_pipeline.steps.graph import Graph

# A helper takes a second or two to start, and holds cells of its own.
STEPS_FOR_A_HELPER, MOST_HELPERS = 12, 3


@contextmanager
def helping(graph: Graph, steps: Sequence[str], out: Path, run_id: str) -> Iterator[Callable[[str], None]]:
    """Yields what must hear of each step that starts. `steps` are in the order in which the run takes them."""
    wanted = [name for name in steps if graph.steps[name].is_a_fit]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    orders = [str(graph.review.file), str(out), graph.year, run_id, wanted[::-1]]
    with ExitStack() as ending:
        ending.callback(shutil.rmtree, graph.folder.ahead(), ignore_errors=True)
        waiting = []
        for _ in range(min(len(wanted) // STEPS_FOR_A_HELPER, cores - 1, MOST_HELPERS)):
            with suppress(OSError):
                waiting.append(ending.enter_context(_helper()))

        def on_start(step: str) -> None:
            while step in wanted and waiting:  # The inputs of all the fits are there.
                with suppress(OSError):
                    waiting.pop()(f"{json.dumps(orders)}\n".encode())

        yield on_start


@contextmanager
def _helper() -> Iterator[Callable[[bytes], object]]:
    """It says nothing: a step that fails there fails again in the run."""
    with subprocess.Popen(
        [sys.executable, "-m", "tariff_pipeline.steps.ahead"],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=Path(__file__).parents[2],
    ) as process:
        assert process.stdin
        try:
            yield process.stdin.write
        finally:
            process.kill()
