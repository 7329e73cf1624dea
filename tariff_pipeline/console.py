"""What the command line prints. Users' text is never taken for markup."""

import math
import textwrap
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, product
from typing import TYPE_CHECKING, Any, Self

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tariff_pipeline import progress
from tariff_pipeline.errors import CheckError, InputError
from tariff_pipeline.formatting import change, counted, fixed, is_blank, joined, number, of_peril, percent, rough, words
from tariff_pipeline.published.manifest import Manifest
from tariff_pipeline.steps.remarks import notes_of, warnings_of
from tariff_pipeline.steps.results import MOST_WORRIES, Decision, ModelResult, Proposal

if TYPE_CHECKING:
    import pandas as pd

    from tariff_pipeline.monitor.look import Look
    from tariff_pipeline.published.changes import Changes
    from tariff_pipeline.published.tariff import Published
    from tariff_pipeline.running import Outcome

MOST_ROWS = 25
MOST_DRIVERS = 6
QUIET_SECONDS = 20  # How long a log may go without a line.
MOST_STEPS_NAMED = 3  # Of one group.
# The kinds of step in each stage. All others lie between the first two.
STAGES = {
    "Reading the data": ("source", "policies", "claims"),
    "Fitting the models": ("models", "subdivisions", "comparison"),
    "Selecting the rates and measuring their impact": ("transition", "selection", "impact"),
    "Writing the results": ("tariff", "workbook", "report", "copy"),
}

_console = Console(markup=False, highlight=False, emoji=False)


def say(text: str = "", style: str | None = None) -> None:
    _console.print(text, style=style, soft_wrap=True)


class Progress:
    """Shows how far a run has come: on a terminal in one line that is rewritten, and in a log in a line for each stage.

    A step that stops always gets a line, and with `verbose` so does every other.
    """

    def __init__(self, *, verbose: bool = False) -> None:
        self._verbose = verbose
        self._start_times: dict[str, float] = {}  # Of the steps that are under way.
        self._done: list[str] = []
        self._stages_named: set[str] = set()
        self._began = self._last_line = time.monotonic()
        self._lock = threading.Lock()
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._show_signs_of_life, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._ended.set()
            self._overwrite("")

    def __call__(self, step: str, state: str) -> None:
        with self._lock:
            if state == "waiting":
                self._say(f"Waiting for {step}.")
            elif state == "started":
                self._start_times[step] = time.monotonic()
                if not (_console.is_terminal or self._verbose or _stage_of(step) in self._stages_named):
                    self._stages_named.add(_stage_of(step))
                    self._say(f"{_stage_of(step)} ...")
            else:
                seconds = time.monotonic() - self._start_times.pop(step, time.monotonic())
                if state == "done":
                    self._done.append(step)
                if self._verbose or state != "done":
                    self._say(f"  {step:<52} {state:<8}{seconds:5.1f} s", "dim" if state == "done" else "red")

    def print_summary(self, outcome: "Outcome") -> None:
        """Say how many steps ran and, if others were up to date, which."""
        if not self._done:
            return
        text = f"Ran {counted(len(self._done), 'step')} in {time.monotonic() - self._began:.0f} s"
        if reused := len(outcome.records.keys() - {*outcome.ran}):
            text += f", and reused {reused} from an earlier run. The steps that ran: {_in_brief(self._done)}"
        say(f"{text}.", "dim")

    def _show_signs_of_life(self) -> None:
        while not self._ended.wait(0.25):
            with self._lock:
                if self._ended.is_set() or not self._start_times:
                    continue
                step, start = next(iter(self._start_times.items()))
                line = f"{progress.describe()}: {step}, {time.monotonic() - start:.0f} s"
                if _console.is_terminal:
                    self._overwrite(f"{_stage_of(step)}, {line}")
                elif time.monotonic() - self._last_line > QUIET_SECONDS:
                    self._say(f"  {line}")

    def _say(self, line: str, style: str | None = None) -> None:
        self._overwrite("")
        self._last_line = time.monotonic()
        say(line, style)

    def _overwrite(self, line: str) -> None:
        if _console.is_terminal:
            print(line.ljust(_console.width)[: _console.width - 1], end="\r", flush=True)


def _stage_of(step: str) -> str:
    kind = step.split("/")[2 if step.startswith("perils/") else 0]
    return next((stage for stage, kinds in STAGES.items() if kind in kinds), "Summing and checking the experience")


def _in_brief(steps: Sequence[str]) -> str:
    """Name the steps. Many of one peril, many models or many subdivisions are only counted."""
    groups: dict[str, list[str]] = {}
    for step in steps:
        groups.setdefault("/".join(step.split("/")[: 2 if step.startswith("perils/") else 1]), []).append(step)
    return joined(
        joined(members) if len(members) <= MOST_STEPS_NAMED else f"{group} ({len(members)} steps)"
        for group, members in groups.items()
    )


def print_outcome(outcome: "Outcome") -> None:
    """Print the decision, the models, the warnings, and where the outputs are."""
    records = outcome.records
    # After a fault, what is stored may be from an earlier run, and would read as this one's result.
    had_a_fault = outcome.error and not isinstance(outcome.error, InputError | CheckError)
    if "cells" not in records or had_a_fault:
        return
    unchanged = "" if outcome.ran else ": nothing has changed since the last run"
    say(f"\n{outcome.review.name} {outcome.year}{unchanged}", "bold")
    if "selection" in records:
        for caveat in Proposal.of(records["selection"]).caveats:
            say(f"Caution: {caveat}", "bold yellow")
    if "impact" in records:
        _print_decision(Decision.of(records["impact"]))
    elif "adequacy" in records:
        say(records["adequacy"].findings[0].message)
    _print_models(outcome)
    _print_warnings_and_notes(outcome)
    _print_outputs(outcome)


def _print_warnings_and_notes(outcome: "Outcome") -> None:
    """The largest worries come first. A worry may quote a warning or a note, which is then not repeated."""
    records = outcome.records
    worries = Decision.of(records["impact"]).worries if "impact" in records else []
    unit = " claims" if outcome.review.published_target == "frequency" else ""
    lines = [
        worry.text + (f" At stake: about {rough(worry.amount)}{unit} a year." if worry.amount else "")
        for worry in worries[:MOST_WORRIES]
    ]
    lines += [text for text in warnings_of(records, with_fits="impact" not in records) if text not in " ".join(lines)]
    for line in lines:
        say(f"Warning: {line}", "yellow")
    already_said = " ".join(lines)
    if further := sum(worry.text not in already_said for worry in worries):
        say(f"The report lists {counted(further, 'more warning')}, of smaller or unknown size.", "yellow")
    for note in notes_of(records):
        if note not in already_said:
            say(f"Note: {note}")


def _print_decision(decision: Decision) -> None:
    for question, answer in decision.answers.items():
        _print_beside(question, answer)
    if decision.drivers:
        strongest = islice(decision.drivers.items(), MOST_DRIVERS)
        effects = joined(f"{name} {percent(spread, 0 if spread > 0.02 else 1)}" for name, spread in strongest)
        _print_beside("Main factors", f"How far each typically moves a rate from the average: {effects}.")
    _print_table(
        ["Peril", "Average\nrate", "Share of\nthe total", "Loss\nratio", "Indicated\nchange"],
        (
            [
                peril.peril,
                number(peril.average_rate),
                percent(peril.share_of_rate),
                percent(peril.loss_ratio),
                change(peril.indicated_change),
            ]
            for peril in decision.perils
        ),
    )


def _gain_or_worst(figures: Mapping[str, Any]) -> float:
    return -math.inf if is_blank(figures.get("holdout_gain")) else float(figures["holdout_gain"])


def _print_models(outcome: "Outcome") -> None:
    """List the models of one target, since only their scores compare: the published target, where it has any."""
    models = [record.figures for step, record in outcome.records.items() if step.startswith("models/")]
    models = [model for model in models if model["target"] == outcome.review.published_target] or models
    if not models or (len(models) == 1 and "impact" in outcome.records):
        return
    target = models[0]["target"]
    rows = []
    for model in sorted(models, key=_gain_or_worst, reverse=True):
        if model["target"] != target:
            continue
        if model["converged"]:
            gain, gini = number(model.get("holdout_gain")), fixed(model.get("holdout_gini"))
            scores = [gain or "n/a", gini or "n/a", percent(model["balance"])]
        else:
            scores = [model["status"], "", ""]
        rows.append([model["model"], *scores])
    _print_table([f"Model of {words(target)}", "Out-of-sample\ngain", "Out-of-sample\nGini", "Fitted /\nactual"], rows)
    say("The gain is the deviance that a model saves over a flat rate. Higher is better.", "dim")
    for name, *_ in rows:
        result = ModelResult.of(outcome.records[f"models/{name}"])
        # Without a decision, a failed fit is among the warnings.
        if problem := result.holdout.problem or (result.problem if "impact" in outcome.records else ""):
            say(f"{name}: {problem}")


def _print_outputs(outcome: "Outcome") -> None:
    records = outcome.records
    if outcome.version:
        proposal = Proposal.of(records["selection"])
        is_sum_of_perils = proposal.base_rate is None
        of_one_model = f"the model {proposal.model!r}, with a base rate of {number(proposal.base_rate)}"
        tariff = proposal.reason if is_sum_of_perils else of_one_model
        expense = f", plus a fixed expense of {number(proposal.fixed_expense)}" if proposal.fixed_expense else ""
        say(f"\nPublished {outcome.version.name}: {tariff}{expense}.", "bold")
        say(f"  Tariff: {outcome.version}")
        if "copy" in records:
            say(f"  Copy:   {records['copy'].figures['place']}")
    report = outcome.folder / "report.html"
    has_report = report.exists() and ("report" in records or outcome.error)
    if has_report:
        say(f"  Report: {report}")
    sheets = sorted(outcome.folder.glob("selection*.xlsx"), key=lambda path: path.stat().st_mtime)
    if sheets and "selection" in records and not outcome.version:
        say(f"  To select your own relativities, edit a copy of {sheets[-1]}")
    say(f"  Tables: {outcome.folder}")
    if outcome.version and has_report:
        say("Next: read the report, then price policies with `tariff rate TARIFF POLICIES --output rated.csv`.")
    elif not outcome.error:
        say("Next: run without --select, to publish the tariff and write the report.")


def print_changes(changes: "Changes") -> None:
    """Print what `tariff compare` found."""
    old_base, new_base = changes.base_rates
    say(f"{changes.old} -> {changes.new}", "bold")
    if not math.isnan(old_base):
        moved = f"{number(old_base)} -> {number(new_base)} ({change(new_base / old_base - 1)})"
        say(f"Base rate, at the new tariff's base levels: {moved}")
    _print_table(
        ["Peril", "Old base rate", "New base rate", "Overall change"],
        (
            [name, *map(number, peril.base_rates), change(peril.impact.overall_change if peril.impact else None)]
            for name, peril in changes.perils.items()
        ),
    )
    if impact := changes.impact:
        say(f"Overall change, on the new tariff's portfolio: {change(impact.overall_change)}")
        if impact.uncompared_share:
            say(f"{percent(impact.uncompared_share)} of the portfolio has levels that one of the tariffs lacks.")
        _print_table(
            ["Change", "Share of portfolio"],
            ([band, percent(share)] for band, share, _ in impact.distribution.to_numpy() if share),
        )
    _print_moved_relativities(changes.relativities)
    for cause, differences in (("Data", changes.data), ("Settings", changes.settings), ("Code", changes.code)):
        say(f"{cause}: {'differs' if differences else 'same'}", "bold")
        for difference in differences[:MOST_ROWS]:
            say(f"  {difference}")
    for note in changes.notes:
        say(f"Note: {note}")


def _print_moved_relativities(relativities: "pd.DataFrame") -> None:
    if relativities.empty:
        return
    is_unchanged = relativities["effect_change"].abs() < 1e-9  # A level that one tariff lacks has NaN, and has moved.
    moved = relativities[~is_unchanged].sort_values("effect_change", key=abs, ascending=False, na_position="first")
    rows = []
    for row in moved.head(MOST_ROWS).to_dict("records"):
        level = of_peril(row.get("peril", ""), f"{row['factor']} = {row['level']}")
        rows.append([level, fixed(row["old_effect"]), fixed(row["new_effect"]), change(row["effect_change"])])
    _print_table(["Level", "Old effect", "New effect", "Change"], rows)
    ending = f"; the largest {MOST_ROWS} are shown." if len(moved) > MOST_ROWS else "."
    say(f"{len(moved)} of {len(relativities)} levels changed their effect against the average policy{ending}")


def print_manual(manual: "Published") -> None:
    """Print what was read from a manual: its amounts, and each table with its first levels."""
    from tariff_models.algebra import base_rate

    rates = "premiums for a year of cover" if manual.gives_premiums else f"rates of {manual.target.replace('_', ' ')}"
    say(f"{manual.label}: {rates}", "bold")
    for peril, part in manual.parts.items():
        tariff, cover = part.before_expense, manual.cover(peril)
        policies = f", for {cover['covered'] if cover else 'every policy'}" if peril else ""
        fee = f", plus a fee of {part.fixed_expense:,.8g}" if peril and part.fixed_expense else ""
        _print_beside(peril or "Base rate", f"{base_rate(tariff):,.8g}{fee}{policies}")
        for table in (table for table in tariff.tables if table.factors):
            entries = zip(
                product(*(tariff.factor(name).levels for name in table.factors)), table.values.flat, strict=True
            )
            shown = [f"{' x '.join(levels)}: {value:.5g}" for levels, value in islice(entries, MOST_ROWS)]
            more = f"; {table.values.size - MOST_ROWS:,} more" if table.values.size > MOST_ROWS else ""
            kind = "" if table.kind == "multiplier" else f"({table.kind}) "
            _print_beside(f"  {' x '.join(table.factors)} ", kind + "; ".join(shown) + more)
        for name, coding in part.codings.items():
            if "others" in coding:
                say(f"  Any {name} that is not listed is rated as {coding['others']!r}.")
    if manual.fixed_expense:
        _print_beside("Fixed fee", f"{manual.fixed_expense:,.8g}, added to every rate")
    if manual.minimum_rate:
        _print_beside("Minimum premium", f"{manual.minimum_rate:,.8g} for the whole premium")
    for note in manual.manifest["manual"]["notes"]:
        say(f"Note: {note}")
    say(f"  Tariff: {manual.folder}")


def print_look(look: "Look") -> None:
    """Print a monitor's verdict, its totals, and where the rest is."""
    say(f"{look.published.label}, from {look.since} to {look.as_of}", "bold")
    _print_beside(words(look.verdict.verdict).capitalize(), look.verdict.reason)
    for measure, total in look.totals.get("", {}).items():
        actual, expected, ratio, lower, upper, *_ = (float(values[0]) for values in total)
        interval = f"{percent(ratio, 0)} (95% interval: {percent(lower, 0)} to {percent(upper, 0)})"
        _print_beside(
            words(measure).capitalize(),
            f"Actual {actual:,.0f}, expected {expected:,.0f}. Actual / expected is {interval}.",
        )
    for note in look.notes:
        say(f"Note: {note}")
    say(f"  Report: {look.folder / 'report.html'}")


def print_lineage(manifest: Manifest) -> None:
    """Print where a verified version came from."""
    if "manual" in manifest:
        say(f"{manifest['name']} {manifest['version']}: all checksums match.", "bold")
        say(f"A rate manual, imported at {manifest['published_at']}")
    else:
        say(f"{manifest['name']} {manifest['year']} {manifest['version']}: all checksums match.", "bold")
        say(f"Model {manifest['model']}, published at {manifest['published_at']} by Dagster run {manifest['run_id']}")
    if perils := manifest.get("perils"):
        say("Perils: " + ", ".join(f"{name} ({peril['model']})" for name, peril in perils.items()))
    if minimum := manifest.get("minimum_rate"):
        say(f"Minimum rate: {number(minimum)}")
    if approval := manifest["approval"]:
        say(f"Approved by {approval['by']} at {approval['at']}")
    for step, override in manifest["overrides"].items():
        say(f"Override of {step}: {override}")
    for choice in manifest.get("choices", []):
        level = of_peril(choice.get("peril", ""), f"{choice['factor']} = {choice['level']}")
        say(f"Chosen for {level}: {choice['selected']:g}. {choice['reason']}")
    for file in manifest["inputs"]:
        say(f"{file['table']}: {file['path']}, sha256 {file['sha256']}")
        if "query" in file:
            say(textwrap.indent(file["query"], "  "))
    packages = ", ".join(f"{name} {version}" for name, version in manifest["packages"].items())
    say(f"Code {manifest['code_version']}; {packages}")


def _print_beside(label: str, text: str) -> None:
    """Print a wrapped paragraph to the right of its label. A name is never broken."""
    label = f"{label:<17}"
    paragraph = textwrap.fill(
        text,
        width=max(_console.width - 1, 60),
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )
    _console.print(Text.assemble((paragraph[: len(label)], "bold"), paragraph[len(label) :]), soft_wrap=True)


def _print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print the rows, if any, without their empty columns. A table that is too wide for the window stays whole."""
    rows = list(rows)
    if not rows:
        return
    filled = [i for i in range(len(headings)) if any(row[i] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for i in filled:
        table.add_column(headings[i], justify="right" if i else "left", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(row[i]) for i in filled))
    table.width = _console.measure(table, options=_console.options.update_width(10_000)).maximum
    _console.print(table, crop=False)
