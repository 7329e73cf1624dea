"""What the command line prints. Users' text is never taken for markup."""

import math
import textwrap
import threading
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tariff_pipeline import progress
from tariff_pipeline.formatting import change, fixed, number, of_peril, percent, rough, words
from tariff_pipeline.steps.results import MOST_WORRIES, Decision, Proposal, notes_of, warnings_of

if TYPE_CHECKING:
    from tariff_pipeline.published.changes import Changes
    from tariff_pipeline.running import Outcome

MOST_ROWS = 25
QUIET_SECONDS = 20

_console = Console(markup=False, highlight=False, emoji=False)


def say(text: str = "", style: str | None = None) -> None:
    _console.print(text, style=style, soft_wrap=True)


class Progress:
    """Prints a line for each step as it ends. Meanwhile a terminal shows a counter, and a log gets it now and then."""

    def __init__(self) -> None:
        self._running: dict[str, float] = {}
        self._lock, self._ended = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._count, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._ended.set()
            self._overwrite("")

    def __call__(self, step: str, state: str) -> None:
        with self._lock:
            self._overwrite("")
            if state == "waiting":
                say(f"Waiting for {step}.")
            elif state == "started":
                self._running[step] = time.monotonic()
            else:
                seconds = time.monotonic() - self._running.pop(step, time.monotonic())
                say(f"  {step:<52} {state:<8}{seconds:5.1f} s", "dim" if state == "done" else "red")

    def _count(self) -> None:
        pause = 0.25 if _console.is_terminal else QUIET_SECONDS
        while not self._ended.wait(pause):
            with self._lock:
                for step, start in [*self._running.items()][: not self._ended.is_set()]:
                    line = f"  {step} ... {(seconds := time.monotonic() - start):.0f} s; {progress.describe()}"
                    if _console.is_terminal:
                        self._overwrite(line)
                    elif seconds > pause:
                        say(line)

    def _overwrite(self, line: str) -> None:
        if _console.is_terminal:
            print(line.ljust(_console.width)[: _console.width - 1], end="\r", flush=True)


def print_outcome(outcome: "Outcome") -> None:
    records = outcome.records
    # After a fault, what is stored may be from an earlier run, and would read as this one's result.
    if "cells" not in records or (outcome.error and outcome.error.exit_status == 1):
        return
    unchanged = "" if outcome.ran else ": nothing has changed since the last run"
    say(f"\n{outcome.review.name} {outcome.year}{unchanged}", "bold")
    for caveat in Proposal.of(records["selection"]).caveats if "selection" in records else []:
        say(f"Caution: {caveat}", "bold yellow")
    said = _print_decision(Decision.of(records["impact"]), outcome) if "impact" in records else ""
    if "impact" not in records and "adequacy" in records:
        say(records["adequacy"].findings[0].message)
    _print_models(outcome)
    for warning in warnings_of(records, without="adequacy", models="impact" not in records):
        if warning not in said:
            say(f"Warning: {warning}", "yellow")
    for note in notes_of(records):
        if note not in said:
            say(f"Note: {note}")
    if outcome.version:
        chosen = Proposal.of(records["selection"])
        what = chosen.reason if chosen.base_rate is None else f"{chosen.model}, base rate {number(chosen.base_rate)}"
        expense = f", plus a fixed expense of {number(chosen.fixed_expense)}" if chosen.fixed_expense else ""
        say(f"\nPublished {what}{expense}", "bold")
        say(f"  Tariff: {outcome.version}")
        if "copy" in records:
            say(f"  Copy:   {records['copy'].figures['place']}")
    if has_report := (outcome.folder / "report.html").exists() and ("report" in records or outcome.error):
        say(f"  Report: {outcome.folder / 'report.html'}")
    say(f"  Tables: {outcome.folder}")
    if outcome.version and has_report:
        say("Next: read the report, then price policies with `tariff rate TARIFF POLICIES --output rated.csv`.")
    elif not outcome.error:
        say("Next: run without --select, to publish the tariff and write the report.")


def _print_decision(decision: Decision, outcome: "Outcome") -> str:
    """Returns the worries that it has stated."""
    drivers = ", ".join(f"{name} {percent(spread, 0)}" for name, spread in [*decision.drivers.items()][:6])
    for question, answer in (decision.answers | ({"Typical effects": drivers} if drivers else {})).items():
        _wrapped(f"{question:<17}", answer)
    if decision.perils:
        columns = [("average_rate", number), ("share_of_rate", percent), ("loss_ratio", percent)]
        _table(
            ["Peril", "Average\nrate", "Share of\nthe total", "Loss\nratio", "Indicated\nchange"],
            (
                [own["peril"], *(shown(own[key]) for key, shown in columns), change(own["indicated_change"])]
                for own in decision.perils
            ),
        )
    unit = " claims" * (outcome.review.published_target == "frequency")
    for worry in (worries := decision.worries[:MOST_WORRIES]):
        stake = f" About {rough(worry.amount)}{unit} a year." if worry.amount else ""
        say(f"Warning: {worry.text}{stake}", "yellow")
    return " ".join(worry.text for worry in worries)


def _print_models(outcome: "Outcome") -> None:
    """Only those of the published target, whose scores compare."""
    models = [record.figures for step, record in outcome.records.items() if step.startswith("models/")]
    models = [m for m in models if m["target"] == outcome.review.published_target] or models
    if len(models) > 1 or "impact" not in outcome.records:
        _table(
            [
                f"Model of {words(models[0]['target'])}" if models else "",
                "Held-out\ngain",
                "Held-out\nGini",
                "Fitted /\nactual",
            ],
            (
                [m["model"], number(m.get("holdout_gain")), fixed(m.get("holdout_gini")), percent(m["balance"])]
                if m["converged"]
                else [m["model"], m["status"], "", ""]
                for m in sorted(models, key=lambda m: -(m.get("holdout_gain") or -math.inf))
                if m["target"] == models[0]["target"]
            ),
        )


def _wrapped(label: str, text: str) -> None:
    """Never inside a name."""
    width, indent = max(_console.width - 1, 60), " " * len(label)
    say(
        textwrap.fill(
            text, width, initial_indent=label, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )
    )


def print_changes(changes: "Changes") -> None:
    old, new = changes.base_rates
    say(f"{changes.old} -> {changes.new}", "bold")
    if not math.isnan(old):
        say(f"Base rate: {number(old)} -> {number(new)} ({change(new / old - 1)})")
    if changes.perils:
        _table(
            ["Peril", "Old base rate", "New base rate", "Overall change"],
            (
                [name, *map(number, own.base_rates), change(own.impact and own.impact.overall_change)]
                for name, own in changes.perils.items()
            ),
        )
    if impact := changes.impact:
        say(f"Overall change, on the new tariff's portfolio: {change(impact.overall_change)}")
        if impact.uncompared_share:
            say(f"{percent(impact.uncompared_share)} of the portfolio has levels that one of the tariffs lacks.")
        _table(
            ["Change", "Share of portfolio"],
            ([band, percent(share)] for band, share, _ in impact.distribution.to_numpy() if share),
        )
    table = changes.relativities
    moved = table[~(table["change"].abs() < 1e-9)].sort_values("change", key=abs, ascending=False, na_position="first")
    if len(moved):
        rows = moved.head(MOST_ROWS).to_dict("records")
        _table(
            ["Level", "Old", "New", "Change"],
            (
                [
                    of_peril(row.get("peril", ""), f"{row['factor']} = {row['level']}"),
                    fixed(row["old"]),
                    fixed(row["new"]),
                    change(row["change"]),
                ]
                for row in rows
            ),
        )
    if len(table):
        shown = f"; the largest {MOST_ROWS} are shown." if len(moved) > MOST_ROWS else "."
        say(f"{len(moved)} of {len(table)} relativities changed{shown}")
    for cause, differences in (("Data", changes.data), ("Settings", changes.settings), ("Code", changes.code)):
        say(f"{cause}: {'differs' if differences else 'same'}", "bold")
        for difference in differences[:MOST_ROWS]:
            say(f"  {difference}")
    for note in changes.notes:
        say(f"Note: {note}")


def print_lineage(manifest: dict[str, Any]) -> None:
    say("{name} {year} {version}: all checksums match.".format(**manifest), "bold")
    say("Model {model}, published at {published_at} by Dagster run {run_id}".format(**manifest))
    if perils := manifest.get("perils"):
        say("Perils: " + ", ".join(f"{name} ({own['model']})" for name, own in perils.items()))
    if manifest["approval"]:
        say("Approved by {by} at {at}".format(**manifest["approval"]))
    for step, override in manifest["overrides"].items():
        say(f"Override of {step}: {override}")
    for file in manifest["inputs"]:
        say("{table}: {path}, sha256 {sha256}".format(**file))
        if "query" in file:
            say(textwrap.indent(file["query"], "  "))
    say(
        f"Code {manifest['code_version']}; "
        + ", ".join(f"{name} {version}" for name, version in manifest["packages"].items())
    )


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A table that is too wide for the window stays whole, and columns that are empty are left out."""
    if not (cells := list(rows)):
        return
    filled = [i for i in range(len(headings)) if any(row[i] for row in cells)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for i in filled:
        table.add_column(headings[i], justify="right" if i else "left", no_wrap=True)
    for row in cells:
        table.add_row(*(Text(row[i]) for i in filled))
    table.width = _console.measure(table, options=_console.options.update_width(10_000)).maximum
    _console.print(table, crop=False)
