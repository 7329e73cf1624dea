"""What the command line prints. Users' text is never taken for markup."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tariff_pipeline.formatting import change, fixed, number, of_peril, percent, words
from tariff_pipeline.steps.results import Proposal, warnings_of

if TYPE_CHECKING:
    from tariff_pipeline.published.changes import Changes
    from tariff_pipeline.running import Outcome

MOST_ROWS = 25

_console = Console(markup=False, highlight=False, emoji=False)


def say(text: str = "", style: str | None = None) -> None:
    _console.print(text, style=style, soft_wrap=True)


class Progress:
    """Prints a line for each step as it ends."""

    def __init__(self) -> None:
        self._started: dict[str, float] = {}

    def __call__(self, step: str, state: str) -> None:
        if state == "waiting":
            say(f"Waiting for {step}.")
        elif state == "started":
            self._started[step] = time.monotonic()
            if _console.is_terminal:
                print(f"  {step} ...", end="\r", flush=True)
        else:
            seconds = time.monotonic() - self._started.get(step, time.monotonic())
            say(f"  {step:<36} {state:<8}{seconds:5.1f} s", "dim" if state == "done" else "red")


def print_outcome(outcome: "Outcome") -> None:
    records = outcome.records
    # After a fault, what is stored may be from an earlier run, and would read as this one's result.
    if "cells" not in records or (outcome.error and outcome.error.exit_status == 1):
        return
    say(
        f"\n{outcome.review.name} {outcome.year}" + ("" if outcome.ran else ": nothing has changed since the last run"),
        "bold",
    )
    for caveat in Proposal.of(records["selection"]).caveats if "selection" in records else []:
        say(f"Caution: {caveat}", "bold yellow")
    if "adequacy" in records:
        say(records["adequacy"].findings[0].message)
    if models := [record.figures for step, record in records.items() if step.startswith("models/")]:
        _table(
            ["Model", "Chi-square", "Balance", "Variance\nreduction", "Held-out\ngain", "Held-out\nGini"],
            (
                [
                    m["model"] + ("" if m["target"] == outcome.review.target else f"\n({words(m['target'])})"),
                    number(m["chi_square"]) if m["converged"] else m["status"],
                    fixed(m["balance"]),
                    percent(m["variance_reduction"]),
                    number(m.get("holdout_gain")),
                    fixed(m.get("holdout_gini")),
                ]
                for m in models
            ),
        )
    for warning in warnings_of(records, without="adequacy"):
        say(f"Warning: {warning}", "yellow")
    for step in ("source", "policies", "claims", "cells", "selection", "impact", "tariff"):
        for note in records[step].notes if step in records else []:
            say(f"Note: {note}")
    _print_impact(records["impact"].figures if "impact" in records else {})
    if outcome.version:
        chosen = Proposal.of(records["selection"])
        say(
            f"Published {chosen.model} ({chosen.reason}), base rate {number(chosen.base_rate)}"
            + (f", plus a fixed expense of {number(chosen.fixed_expense)}" if chosen.fixed_expense else ""),
            "bold",
        )
        say(f"  Tariff: {outcome.version}")
    if (outcome.folder / "report.html").exists() and ("report" in records or outcome.error):
        say(f"  Report: {outcome.folder / 'report.html'}")
    say(f"  Tables: {outcome.folder}")


def _print_impact(figures: dict[str, float]) -> None:
    """Rates without loadings are a cost of claims, and no change of premium."""
    changes = dict(figures)
    if (loss_ratio := changes.pop("expected_loss_ratio", None)) is not None:
        say(f"Expected loss ratio at current premium: {percent(loss_ratio)}")
        premium = changes.pop("change_from_current_premium")
        changes = {name: value for name, value in changes.items() if value != premium}
    for name, value in changes.items():
        say(f"{words(name).capitalize()}: {change(value)}")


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
    for cause, differences in (
        ("Data", changes.data),
        ("Settings", changes.settings),
        ("Code", changes.code),
    ):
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
    say(
        f"Code {manifest['code_version']}; "
        + ", ".join(f"{name} {version}" for name, version in manifest["packages"].items())
    )


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="right" if i else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    _console.print(table)
