"""The steps of a review, what each depends on, and whether its stored output is still current.

Nothing heavy is imported here, so that a run with nothing to do ends at once.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tariff_pipeline.findings import data_checks
from tariff_pipeline.published.layout import is_in_premium, previous_version, read_manifest
from tariff_pipeline.reading.files import tables_of
from tariff_pipeline.review import Review
from tariff_pipeline.review.section import is_file_name
from tariff_pipeline.storage.files import digest, identifier
from tariff_pipeline.storage.year_folder import Record, YearFolder
from tariff_pipeline.versions import code_version


@dataclass(frozen=True)
class Step:
    """`function` is `module:name` in this package. `subject` is the table, model or subdivision it is for."""

    name: str
    function: str
    inputs: tuple[str, ...]
    settings: Any
    description: str
    subject: str = ""
    checks: tuple[str, ...] = ()
    blocking_checks: tuple[str, ...] = ()


def steps_of(review: Review) -> dict[str, Step]:
    """Each step comes after its inputs."""

    def keys(*names: str) -> dict[str, Any]:
        return review.model_dump(mode="json", include=set(names))

    tables = tuple(tables_of(review))
    coding = {
        name: [
            review.column_of(name),
            f.model_dump(include={"bands", "groups", "case_sensitive", "levels", "location"}),
        ]
        for name, f in review.factors.items()
    }
    fitting = keys("factors", "controls", "target")
    stops = review.adequacy.on_failure == "stop"
    steps = [
        Step(
            "source",
            "data:source",
            (),
            [getattr(review, t).path for t in tables],
            "The source files and their hashes.",
        ),
        Step(
            "policies",
            "data:load",
            ("source",),
            [review.policies, review.claims and review.claims.key, coding],
            "Every policy row in DuckDB, typed and coded; unreadable rows are marked, not dropped.",
            "policies",
        ),
    ]
    if review.claims:
        steps.append(Step("claims", "data:load", ("source",), review.claims, "Every claim row in DuckDB.", "claims"))
    steps += [
        Step(
            "cells",
            "data:cells",
            tables,
            keys("max_rejected", "experience_years", "adjustments", "target"),
            "Exposure, claims and premium for each cell and year, reconciled with the files.",
            checks=tuple(data_checks(review)),
            blocking_checks=("reconciliation", "rejected_rows", *["review_year"] * review.policies.has_years),
        ),
        Step(
            "adequacy",
            "adequacy:adequacy",
            ("cells",),
            [fitting, review.adequacy],
            "Whether there are enough claims for these factors (Schmitter).",
            checks=() if stops else ("adequacy",),
            blocking_checks=("adequacy",) if stops else (),
        ),
    ]
    for name, spec in sorted(review.models.items(), key=lambda item: bool(item[1].parts)):
        inputs = ("adequacy", *(f"models/{part}" for part in spec.parts))
        description = f"The {review.target_of(name)} by {spec.method}, with its diagnostics and validation.".replace(
            "_", " "
        )
        settings = [spec, review.is_severity_part(name)]
        steps.append(
            Step(f"models/{name}", "models:model", inputs, settings, description, name, ("convergence", "balance"))
        )
    for name, own in review.subdivisions.items():
        description = "Groupings of levels, ranked by W and T (Schmitter and Straub)."
        steps.append(
            Step(
                subdivision_step(name),
                "subdivisions:subdivision",
                ("adequacy",),
                own,
                description,
                name,
                ("ranked",),
            )
        )
    models = tuple(f"models/{name}" for name in review.models)
    steps += [
        Step(
            "comparison",
            "comparison:comparison",
            models,
            [*review.models],
            "The models' measures side by side.",
        ),
        Step(
            "selection",
            "selection:selection",
            ("comparison",),
            [review.selection, review.published_model, "balance_to" in review.selection.model_fields_set],
            "The chosen model, tempered and loaded: the tariff that is proposed.",
            checks=("promises",),
        ),
        Step(
            "impact",
            "impact:impact",
            ("selection",),
            None,
            "Changes from the previous tariff and from current premium.",
        ),
        Step(
            "tariff",
            "publish:publish",
            ("impact",),
            review.publish.approval,
            "The published, immutable tariff.",
        ),
        Step(
            "workbook",
            "documents:workbook",
            ("tariff",),
            None,
            "The published tariff as a workbook with a calculator.",
        ),
        Step(
            "report",
            "documents:report",
            ("tariff", *map(subdivision_step, review.subdivisions)),
            None,
            "The review in one page.",
        ),
    ]
    return {step.name: step for step in steps}


def subdivision_step(name: str) -> str:
    """A subdivision is named after its factor by default, and that name may be any text."""
    return f"subdivisions/{name if is_file_name(name) else identifier(name)}"


class Graph:
    """The steps of one review year."""

    def __init__(self, review: Review, out: Path, year: int) -> None:
        self.review, self.year, self.steps = review, year, steps_of(review)
        self.folder = YearFolder(out, review.name, year)

    def fingerprint(self, record: Record, inputs: dict[str, Record]) -> str:
        step = self.steps[record.step]
        upstream = [inputs[name].fingerprint for name in step.inputs]
        return digest([code_version(), self.year, step.name, step.settings, upstream, record.override, record.content])

    def previous(self) -> Path | None:
        """The published version that changes are measured from."""
        return previous_version(self.review, self.folder)

    def inherited(self, step: str) -> Any:
        """What a step takes from the previous tariff.

        `policies` takes the bounds of `bands: auto`, `adequacy` and so the models the fixed scales that premiums
        already hold, and `selection` all of it, by its identity.
        """
        review = self.review
        scaled = [name for name, spec in review.factors.items() if spec.fixed]
        wanted = {"policies": review.auto_banded, "adequacy": scaled, "selection": True}.get(step)
        if not (wanted and (previous := self.previous())):
            return None
        manifest = read_manifest(previous)
        if step == "selection":
            return manifest["identity"]
        if step == "adequacy":
            given = manifest["review"]["factors"] if is_in_premium(manifest, self.year) else {}
            return {name: given[name]["fixed"] for name in scaled if given.get(name, {}).get("fixed")} or None
        found = manifest.get("auto_bands", {})
        kept = [n for n in review.auto_banded if n in found and found[n]["column"] == review.column_of(n)]
        return {name: found[name]["bands"] for name in kept} or None

    def current(self, distrust: Iterable[str] = ()) -> dict[str, Record]:
        """The records that come from today's review file and code, through an unbroken chain of inputs."""
        stored, current = self.folder.records(), dict[str, Record]()
        for name, step in self.steps.items():
            record = None if name in distrust else stored.get(name)
            if not (
                record and set(step.inputs) <= set(current) and record.fingerprint == self.fingerprint(record, current)
            ):
                continue
            if name not in ("policies", "adequacy", "selection") or record.content == self.inherited(name):
                current[name] = record
        return current

    def upstream(self, names: Iterable[str]) -> list[str]:
        """All that the steps depend on, in order."""
        wanted, found = set(names), set[str]()
        for name, step in reversed(self.steps.items()):
            if name in wanted | found:
                found |= set(step.inputs)
        return [name for name in self.steps if name in found]

    def downstream(self, names: Iterable[str]) -> list[str]:
        """The steps and all that depends on them, in order."""
        found = set(names)
        for name, step in self.steps.items():
            if found & set(step.inputs):
                found.add(name)
        return [name for name in self.steps if name in found]
