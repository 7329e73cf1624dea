"""The warnings and notes of many steps, gathered for the console and the report."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tariff_pipeline.engine.records import Record
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.ingest.check_names import CAVEAT_CHECKS

# These have a place of their own. A model's balance matters only once it is charged, and is then a caveat.
STATED_ELSEWHERE = ("adequacy", "balance", "promises")


class _StepRecord(NamedTuple):
    peril: str
    model: str
    is_a_fit: bool  # A model or a subdivision.
    record: Record


def warnings_of(records: Mapping[str, Record], *, with_fits: bool = True) -> list[str]:
    """The messages of the failed checks that stop nothing. `with_fits` includes those of models and subdivisions."""
    # Once there is a proposal, these checks are among its caveats.
    skipped = STATED_ELSEWHERE + (CAVEAT_CHECKS if "selection" in records else ())
    perils_by_warning: dict[str, list[str]] = {}
    for step in _step_records(records):
        if step.is_a_fit and not with_fits:
            continue
        for finding in step.record.findings:
            if not (finding.passed or finding.stops or finding.name in skipped):
                message = f"{step.model}: {finding.message}" if step.model else finding.message
                perils_by_warning.setdefault(message, []).append(step.peril)
    return [text if "" in perils else of_peril(", ".join(perils), text) for text, perils in perils_by_warning.items()]


def notes_of(records: Mapping[str, Record]) -> list[str]:
    """The notes of all steps but the fits. A note that all perils share is said once."""
    steps = list(_step_records(records))
    all_perils = {step.peril for step in steps if step.peril}
    perils_by_note: dict[str, list[str]] = {}
    for step in steps:
        if not step.is_a_fit:
            for note in step.record.notes:
                perils_by_note.setdefault(note, []).append(step.peril)
    return [
        note if "" in perils or set(perils) == all_perils else of_peril(", ".join(perils), note)
        for note, perils in perils_by_note.items()
    ]


def _step_records(records: Mapping[str, Record]) -> Iterator[_StepRecord]:
    for name, record in records.items():
        peril = ""
        if name.startswith("perils/"):
            _, peril, name = name.split("/", 2)
        group, _, subject = name.partition("/")
        model = subject if group == "models" else ""
        yield _StepRecord(peril, model, is_a_fit=group in ("models", "subdivisions"), record=record)
