"""Run a review year, doing only what is out of date."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import Timeout

from tariff_models.errors import suggestion
from tariff_pipeline.engine.records import PUBLISHED_FOLDER, Record
from tariff_pipeline.errors import CheckError, InputError, TariffError
from tariff_pipeline.reading.remote.extracts import fetching
from tariff_pipeline.reading.sources import describe_sources
from tariff_pipeline.review import Review, load_review
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.workflow.years import POSSIBLE_YEARS, default_year

OnStep = Callable[[str, str], None]


@dataclass(frozen=True)
class Outcome:
    """What `run_review` did.

    Attributes
    ----------
    review : Review
        The review file, as it was understood.
    year : int
        The review year.
    folder : Path
        The year's output folder.
    ran : list of str
        The steps that were out of date.
    run_id : str or None
        Dagster's id of the run; None where there was nothing to do.
    records : dict
        The record of each step that is current now, with its `figures`, `findings` and `notes`.
    error : TariffError or None
        What stopped the run, where `raise_on_error` was false.
    """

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
        return self.folder / PUBLISHED_FOLDER / self.records["tariff"].content if "tariff" in self.records else None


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
    """Run one year of a review, as `tariff run` does. Steps whose inputs, settings and code are unchanged are skipped.

    Parameters
    ----------
    review : path
        The review file.
    year : int, optional
        The last year of experience. By default, the latest in the data.
    out : path, optional
        The output folder. By default, `output` beside the review file.
    select : sequence of str
        The steps to run, each with `+` for all that follows it; by default all. Steps before them run too, if they are
        out of date.
    force : bool
        Rerun the selected steps even if they are current.
    workers : int
        How many steps may run at once. With more than 1, each step has a process of its own.
    approved_by : str, optional
        Approve and publish the tariff that an earlier run proposed. No new one is computed.
    on_step : callable, optional
        Called with a step's name and its state: `started`, `done` or `stopped`; or `waiting` for another run.
    raise_on_error : bool
        If false, what stops the run is returned as the outcome's `error`.
    spare_cores : bool
        Has no effect.

    Returns
    -------
    Outcome
        With the year's `folder`, and the `version` that is published.

    Raises
    ------
    InputError
        If the review file or the data is wrong.
    CheckError
        If a check stops the review. An `AwaitingApprovalError` means that only the approval is lacking.
    TariffError
        For any other fault, such as a full disk.

    Examples
    --------
    >>> import tempfile
    >>> from tariff_pipeline import run_review
    >>> with tempfile.TemporaryDirectory() as out:
    ...     outcome = run_review("tests/fixtures/format_1/review.yaml", 2024, out, select=["policies"])
    >>> outcome.ran
    ['source', 'policies']
    """
    settings = load_review(review)
    notify = on_step or (lambda step, state: None)
    out = settings.output_folder(out)
    if year is not None and year not in POSSIBLE_YEARS:
        raise InputError(f"{year} is not a review year. Give one such as 2025.")
    with fetching(settings, out / settings.name):
        graph = ReviewGraph(settings, out, year or default_year(settings, out))
        selected = _selected_steps(graph, select)
        describe_sources(settings, graph.year)  # A missing file is reported before any folder is made.
        with _only_run_of_the_year(graph, notify):
            steps = _steps_to_approve(graph) if approved_by is not None else _out_of_date(graph, selected, force=force)
            run_id, error = None, None
            if steps:
                from tariff_pipeline.orchestration.launch import launch  # Dagster takes seconds to import.

                with _history_faults_explained(out):
                    run_id, error = launch(graph, steps, out, workers=workers, approved_by=approved_by, on_step=notify)
            records = graph.current()
    error = error or _earlier_stop(records, selected)
    if error and raise_on_error:
        raise error
    return Outcome(
        review=settings,
        year=graph.year,
        folder=graph.folder.path,
        ran=steps,
        run_id=run_id,
        records=records,
        error=error,
    )


@contextmanager
def _only_run_of_the_year(graph: ReviewGraph, notify: OnStep) -> Iterator[None]:
    """Wait for any other command-line run of this review year, and keep later ones waiting."""
    lock = graph.folder.lock("command line")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        notify("another run of this year", "waiting")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _history_faults_explained(out: Path) -> Iterator[None]:
    """A full disk may meet Dagster's own database first."""
    try:
        yield
    except Exception as error:
        cause = getattr(error, "orig", error)  # SQLAlchemy wraps SQLite's error.
        if not isinstance(cause, sqlite3.OperationalError):
            raise
        raise TariffError(
            f"Dagster could not record the run: {cause}. Check that the disk of {out} has space, and run again."
        ) from None


def _earlier_stop(records: dict[str, Record], selected: list[str]) -> CheckError | None:
    """A check that stopped an earlier run still stops this one, although its step did not run again."""
    for name in selected:
        if name in records and (stop := records[name].stop):
            return CheckError(stop.message)
    return None


def _selected_steps(graph: ReviewGraph, select: Sequence[str]) -> list[str]:
    """The steps that `select` means. A part of a name, such as `anova` or a peril, means every step that has it."""
    selected: list[str] = []
    for text in (part.strip() for argument in select for part in argument.split(",")):
        name = text.removesuffix("+").removeprefix(f"{graph.review.name}/")
        matches = [name] if name in graph.steps else [step for step in graph.steps if name in step.split("/")]
        if not matches:
            raise InputError(f"There is no step {name!r} to select. {suggestion(name, graph.steps)}")
        selected += graph.downstream(matches) if text.endswith("+") else matches
    return selected or list(graph.steps)


def _out_of_date(graph: ReviewGraph, selected: list[str], *, force: bool) -> list[str]:
    """The steps that must run, in order, for the selected ones to be current."""
    stored = graph.folder.records()
    stale = set(selected) if force else set()
    # A model that was run with other options returns to those of the review file.
    stale |= {name for name in selected if name in stored and (stored[name].override or stored[name].retry)}
    if "source" in stored and stored["source"].content != describe_sources(graph.review, graph.year):
        stale.add("source")
    if "copy" in selected and {"copy", "tariff"} <= set(stored) and not _is_copied(graph, stored["tariff"].content):
        stale.add("copy")
    current = graph.current(distrust=stale)
    wanted = {*selected, *graph.upstream(selected)}
    return [name for name in graph.steps if name in wanted and name not in current]


def _is_copied(graph: ReviewGraph, version: str) -> bool:
    from tariff_pipeline.published.copies import is_copied, store_of  # Arrow is slow to import.

    try:
        return is_copied(store_of(graph.review), graph.folder.path / PUBLISHED_FOLDER / version)
    except TariffError:  # The step itself says why.
        return False


def _steps_to_approve(graph: ReviewGraph) -> list[str]:
    if not graph.review.publish.approval:
        raise InputError(f"{graph.review.place('publish')}: This review asks for no approval. Use `tariff run`.")
    steps = _out_of_date(graph, graph.downstream(["tariff"]), force=False)
    if "selection" in steps:
        raise CheckError(
            "The data or settings have changed since the proposal, or there is none. "
            "Run the review, read its report, and then approve."
        )
    return steps
