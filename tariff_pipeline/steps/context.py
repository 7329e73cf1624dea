"""What a step of a review is given: the review, and the results of the steps before it."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from tariff_pipeline.engine.context import StepContext
from tariff_pipeline.engine.records import PUBLISHED_FOLDER, Record
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.published.tariff import Published, load_tariff
from tariff_pipeline.reading.sources import SourceFile
from tariff_pipeline.review import Review
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.steps.outline import STEPS_OF_ALL_PERILS, peril_prefix
from tariff_pipeline.steps.results import CellsResult, ModelResult, Proposal, TransitionResult


@dataclass
class Context(StepContext):
    """With `peril`, it shows a review of that peril alone, with its own steps and its own folder."""

    graph: ReviewGraph
    peril: str = ""
    approved_by: str | None = None

    @property
    def subfolder(self) -> str:
        return peril_prefix(self.peril)

    @property
    def step_name(self) -> str:
        """The running step's name, without its peril. It begins the names of the step's tables."""
        return self.graph.steps[self.record.step].local_name

    @property
    def subject(self) -> str:
        """The table, model or subdivision that the running step is for."""
        return self.graph.steps[self.record.step].subject

    @cached_property
    def review(self) -> Review:
        return self.graph.review.of_peril(self.peril)

    @cached_property
    def review_with_bands(self) -> Review:
        """The review, with the bounds that were found for `bands: auto`."""
        return self.review.with_bands(self.loaded("policies").bands)

    def of_peril(self, name: str) -> "Context":
        """The same step as one peril sees it; for no name, as the whole book does."""
        return self if name == self.peril else replace(self, peril=name)

    @property
    def whole_book(self) -> "Context":
        return self.of_peril("")

    @cached_property
    def by_peril(self) -> dict[str, "Context"]:
        """The context of each peril. A review without perils counts as one peril, which has no name."""
        return {name: self.of_peril(name) for name in self.review.perils} or {self.peril: self}

    @property
    def minimum_rate(self) -> float:
        """The least rate of a whole policy. It is 0 where the review has none, and for a peril."""
        return self.review.selection.minimum_rate or 0.0

    @property
    def added_to_parts(self) -> float:
        """What the proposal adds to the sum of its parts. A tariff without perils holds its own fixed expense."""
        return self.proposal.fixed_expense if self.review.perils else 0.0

    @property
    def has_loadings(self) -> bool:
        """Whether the review, or any of its perils, loads for expenses or profit."""
        return any(context.review.selection.loadings.any for context in (self, *self.by_peril.values()))

    @cached_property
    def previous_tariff(self) -> Published | None:
        """The whole tariff that changes are measured from, with all its perils."""
        folder = self.graph.previous()
        return load_tariff(folder) if folder else None

    # The results of earlier steps.

    @cached_property
    def inputs(self) -> dict[str, Record]:
        """The records of the earlier steps that concern this peril, by their local names."""
        steps = self.graph.steps
        return {
            steps[name].local_name: record
            for name, record in self.upstream.items()
            if name in STEPS_OF_ALL_PERILS or steps[name].peril == self.peril
        }

    @property
    def source_files(self) -> list[SourceFile]:
        return list(self.inputs["source"].content)

    def loaded(self, table: str) -> Loaded:
        """What is known about the loaded `policies` or `claims`."""
        return Loaded(**self.inputs[table].data).of_peril(self.peril)

    def stored_rows(self) -> dict[str, tuple[Path, Loaded]]:
        """The DuckDB file of each loaded table, and what is known about it."""
        return {name: (self.graph.folder.path / f"{name}.duckdb", self.loaded(name)) for name in self.review.tables}

    @property
    def cells_result(self) -> CellsResult:
        return CellsResult.of(self.inputs["cells"])

    def model(self, name: str) -> ModelResult:
        return ModelResult.of(self.inputs[f"models/{name}"])

    @property
    def proposal(self) -> Proposal:
        return Proposal.of(self.inputs["selection"])

    @property
    def transition(self) -> TransitionResult | None:
        return TransitionResult.of(self.inputs["transition"]) if "transition" in self.inputs else None

    @property
    def rates_are_premiums(self) -> bool:
        """Whether the proposed rates hold more than the claims: by their loadings, or by the level that was chosen."""
        return self.has_loadings or bool(self.transition and self.transition.gives_premiums)

    @property
    def published_version(self) -> Path:
        """The folder of the version that the `tariff` step published."""
        return self.graph.folder.path / PUBLISHED_FOLDER / str(self.inputs["tariff"].content)
