"""The steps of a review, with the inputs and settings of each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from tariff_pipeline.ingest.check_names import PERIL_CHECKS, data_checks
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import identifier, is_file_name


@dataclass(frozen=True)
class Step:
    """`function` is `module:name` in this package. `subject` is the table, model or subdivision it is for.

    A change to `own_settings` reruns the step, but not what follows it: each peril's cells answer for their part.
    """

    name: str
    function: str
    inputs: tuple[str, ...]
    settings: Any
    description: str
    subject: str = ""
    checks: tuple[str, ...] = ()
    blocking_checks: tuple[str, ...] = ()
    peril: str = ""
    own_settings: Any = None

    @property
    def local_name(self) -> str:
        """As in a review of its peril alone."""
        return self.name.removeprefix(folder_of(self.peril))


def folder_of(peril: str) -> str:
    """Begins the names of a peril's steps and files."""
    return f"perils/{peril}/" if peril else ""


def subdivision_step(name: str) -> str:
    """A subdivision is named after its factor by default, and that name may be any text."""
    return f"subdivisions/{name if is_file_name(name) else identifier(name)}"


def steps_of(review: Review) -> dict[str, Step]:
    """Each step comes after its inputs."""
    steps = [*_reading(review), *(_with_perils(review) if review.perils else _analysis(review))]
    groupings = [step.name for step in steps if step.local_name.startswith("subdivisions/")]
    steps += [
        Step(
            "impact",
            "steps.decision.impact:impact",
            ("selection",),
            None,
            "Each policy's change from today's prices, and what a committee is to decide.",
        ),
        Step(
            "tariff",
            "steps.output.publish:publish",
            ("impact",),
            review.publish.approval,
            "The published, immutable tariff.",
        ),
        Step(
            "workbook",
            "report.documents:workbook",
            ("tariff",),
            None,
            "The published tariff as a workbook with a calculator.",
        ),
        Step("report", "report.documents:report", ("tariff", *groupings), None, "The review in one page."),
    ]
    if place := review.publish.copy_to:
        steps.append(
            Step(
                "copy", "steps.output.copy:copy", ("tariff",), place, "The published versions, where others read them."
            )
        )
    return {step.name: step for step in steps}


def _keys(review: Review, *names: str) -> dict[str, Any]:
    return review.model_dump(mode="json", include=set(names))


def _reading(review: Review) -> Iterator[Step]:
    keys = {"path", "table", "query", "connection_env"}
    paths = [getattr(review, table).model_dump(include=keys) for table in review.tables]
    yield Step("source", "steps.data.cells:source", (), paths, "The source files or queries, and their hashes.")
    coding = {
        name: [
            review.column_of(name),
            f.model_dump(include={"bands", "groups", "case_sensitive", "levels", "location"}),
        ]
        for name, f in review.factors.items()
    }
    tables = {
        "policies": (
            [review.policies, review.claims and review.claims.key, coding],
            "Every policy row in DuckDB, typed and coded; unreadable rows are marked, not dropped.",
        ),
        "claims": (review.claims, "Every claim row in DuckDB."),
    }
    for table in review.tables:
        perils = {name: peril.reading(table) for name, peril in review.perils.items()}
        yield Step(table, "steps.data.cells:load", ("source",), *tables[table], table, own_settings=perils or None)


def _cells(review: Review) -> Step:
    source = review.claims or review.policies
    own = [review.policies, source.where, source.cap, source.spread_excess] if review.peril else None
    return Step(
        "cells",
        "steps.data.cells:cells",
        tuple(review.tables),
        [_keys(review, "max_rejected", "experience_years", "adjustments", "target"), own],
        "Exposure, claims and premium for each cell and year, reconciled with the files.",
        checks=tuple(data_checks(review)),
        blocking_checks=("reconciliation", "rejected_rows", *["review_year"] * review.policies.has_years),
    )


def _analysis(review: Review) -> Iterator[Step]:
    """From the loaded rows to the proposed tariff, for a review or for one of its perils."""
    stops = review.adequacy.on_failure == "stop"
    yield _cells(review)
    yield Step(
        "adequacy",
        "steps.data.adequacy:adequacy",
        ("cells",),
        [_keys(review, "factors", "controls", "target"), review.adequacy],
        "Whether there are enough claims for these factors (Schmitter).",
        checks=() if stops else ("adequacy",),
        blocking_checks=("adequacy",) if stops else (),
    )
    for name, spec in sorted(review.models.items(), key=lambda item: bool(item[1].parts)):
        inputs = ("adequacy", *(f"models/{part}" for part in spec.parts))
        description = f"The {review.target_of(name)} by {spec.method}, with its diagnostics and validation."
        settings, checks = [spec, review.is_severity_part(name)], ("convergence", "balance")
        yield Step(
            f"models/{name}", "steps.models.model:model", inputs, settings, description.replace("_", " "), name, checks
        )
    for name, own in review.subdivisions.items():
        description = "Groupings of levels, ranked by W and T (Schmitter and Straub)."
        yield Step(
            subdivision_step(name),
            "steps.models.subdivisions:subdivision",
            ("adequacy",),
            own,
            description,
            name,
            ("ranked",),
        )
    models = tuple(f"models/{name}" for name in review.models)
    yield Step(
        "comparison",
        "steps.models.comparison:comparison",
        models,
        [*review.models],
        "The models' measures side by side.",
    )
    yield Step(
        "selection",
        "steps.selection.proposal:selection",
        ("comparison",),
        [review.selection, review.published_model, "balance_to" in review.selection.model_fields_set],
        "The rate level; and the chosen model, tempered and loaded: the tariff that is proposed.",
        checks=("promises",),
    )


def _with_perils(review: Review) -> Iterator[Step]:
    for peril in review.perils:
        prefix = folder_of(peril)
        for step in _analysis(review.of_peril(peril)):
            inputs = tuple(name if name in review.tables else prefix + name for name in step.inputs)
            yield replace(step, name=prefix + step.name, inputs=inputs, peril=peril)

    def of_each(step: str) -> tuple[str, ...]:
        return tuple(folder_of(peril) + step for peril in review.perils)

    cells = _cells(review)
    yield replace(
        cells,
        function="steps.selection.perils:cells",
        inputs=(*cells.inputs, *of_each("cells")),
        description="The exposure and premium of the whole book, and its claims reconciled across the perils.",
        checks=(*cells.checks, *PERIL_CHECKS[::2]),
        blocking_checks=(*cells.blocking_checks, PERIL_CHECKS[1]),
    )
    yield Step(
        "selection",
        "steps.selection.perils:selection",
        ("cells", *of_each("selection")),
        [review.selection.loadings, review.selection.rounding],
        "The rate level; and the sum of the perils and the fixed expense: the tariff that is proposed.",
        checks=("promises",),
    )
