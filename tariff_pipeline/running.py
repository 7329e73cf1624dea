"""Run a review year, doing only what is out of date."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import Timeout

from tariff_models.errors import suggestion
from tariff_pipeline.engine.records import Record
from tariff_pipeline.errors import CheckError, InputError, TariffError
from tariff_pipeline.reading.remote.extracts import fetching
from tariff_pipeline.reading.sources import describe_sources
from tariff_pipeline.review import Review, load_review
from tariff_pipeline.steps.graph import Graph
from tariff_pipeline.workflow.years import default_year

OnStep = Callable[[str, str], None]


@dataclass(frozen=True)
class Outcome:
    """`ran` lists the steps that were out of date, and `records` holds those that are current now."""

    review: Review
    year: int
    folder: Path
    ran: list[str]
    run_id: str | None
    records: dict[str, Record]
    error: TariffError | None

    @property
    def version(self) -> Path | None:
        """The folder of the tariff that these inputs gave, if it is published."""
        return self.folder / "tariff" / self.records["tariff"].content if "tariff" in self.records else None


def run_review(
    review: str | os.PathLike[str],
    year: int | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    select: Sequence[str] = (),
    force: bool = False,
    workers: int = 1,
    approved_by: str | None = None,
    on_step: OnStep | None = None,
    raise_on_error: bool = True,
    spare_cores: bool = False,
) -> Outcome:
    """`select` names steps, with `+` for all that follows one; out-of-date steps before them run too.

    `force` reruns the selected steps, or all, even if they are current. `approved_by` approves the tariff that an
    earlier run proposed, and so refuses to compute a new one. `on_step` hears each step's name and state.
    `spare_cores` has no effect.
    """
    loaded, tell = load_review(review), on_step or (lambda step, state: None)
    folder = loaded.output_folder(out)
    if year is not None and not 1900 <= year < 2200:
        raise InputError(f"{year} is not a review year. Give one such as 2025.")
    with fetching(loaded, folder / loaded.name):
        graph = Graph(loaded, folder, year or default_year(loaded, folder))
        selected = _selected(graph, select)
        describe_sources(loaded, graph.year)  # A missing file is reported before any folder is made.
        lock = graph.folder.lock("command line")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            tell("another run of this year", "waiting")
            lock.acquire()
        try:
            steps = _to_approve(graph) if approved_by is not None else _out_of_date(graph, selected, force)
            run_id, error = None, None
            if steps:
                from tariff_pipeline.orchestration.launch import launch  # Dagster takes seconds to import.

                with _history_faults(folder):
                    run_id, error = launch(graph, steps, folder, workers, approved_by, tell)
            records = graph.current()
        finally:
            lock.release()
    stops = [stop for name in selected if name in records and (stop := records[name].stop)]
    error = error or (CheckError(stops[0].message) if stops else None)
    if error and raise_on_error:
        raise error
    return Outcome(loaded, graph.year, graph.folder.path, steps, run_id, records, error)


@contextmanager
def _history_faults(out: Path) -> Iterator[None]:
    """A full disk may meet Dagster's own database first."""
    try:
        yield
    except Exception as error:
        if not isinstance(cause := getattr(error, "orig", error), sqlite3.OperationalError):
            raise
        raise TariffError(
            f"Dagster could not record the run: {cause}. Check that the disk of {out} has space, and run again."
        ) from None


def _selected(graph: Graph, select: Sequence[str]) -> list[str]:
    chosen: list[str] = []
    for text in (part.strip() for given in select for part in given.split(",")):
        name = text.removesuffix("+").removeprefix(f"{graph.review.name}/")
        found = [name] if name in graph.steps else [step for step in graph.steps if name in step.split("/")]
        if not found:
            raise InputError(f"There is no asset {name!r} to select. {suggestion(name, graph.steps)}")
        chosen += graph.downstream(found) if text.endswith("+") else found
    return chosen or list(graph.steps)


def _out_of_date(graph: Graph, selected: list[str], force: bool) -> list[str]:
    stored = graph.folder.records()
    # A model that was run with other options returns to those of the review file.
    stale = {name for name in selected if force or (name in stored and (stored[name].override or stored[name].retry))}
    if "source" in stored and stored["source"].content != describe_sources(graph.review, graph.year):
        stale.add("source")
    if "copy" in selected and {"copy", "tariff"} <= set(stored) and not _is_copied(graph, stored["tariff"].content):
        stale.add("copy")
    current, wanted = graph.current(distrust=stale), {*selected, *graph.upstream(selected)}
    return [name for name in graph.steps if name in wanted and name not in current]


def _is_copied(graph: Graph, version: str) -> bool:
    from tariff_pipeline.published.copies import is_copied, store_of  # Arrow is slow to import.

    try:
        return is_copied(store_of(graph.review), graph.folder.path / "tariff" / version)
    except TariffError:  # The step itself says why.
        return False


def _to_approve(graph: Graph) -> list[str]:
    if not graph.review.publish.approval:
        raise InputError(f"{graph.review.place('publish')}: This review asks for no approval. Use `tariff run`.")
    steps = _out_of_date(graph, graph.downstream(["tariff"]), force=False)
    if "selection" in steps:
        raise CheckError(
            "The data or settings have changed since the proposal, or there is none. "
            "Run the review, read its report, and then approve."
        )
    return steps
