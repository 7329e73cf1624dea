"""What a step is given, and where it puts its results."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_pipeline.engine.records import Record
from tariff_pipeline.errors import CheckError
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.review import Review
from tariff_pipeline.steps.graph import Graph
from tariff_pipeline.steps.results import Modelled, Proposal, Summed
from tariff_pipeline.storage.parquet import read_table, write_table
from tariff_pipeline.workflow.outline import folder_of


@dataclass
class Context:
    """`upstream` has the current records of earlier steps. Nothing written here is seen until the step ends.

    A peril's step sees a review of that peril alone, with its own steps and its own folder.
    """

    graph: Graph
    upstream: dict[str, Record]
    record: Record
    workspace: Path
    approved_by: str | None = None
    # For Dagster's UI: the columns and rows of the step's first table, and a few rows worth a look.
    schema: dict[str, str] = field(default_factory=dict)
    rows: int | None = None
    preview: pd.DataFrame | None = None
    placed: tuple[Path, ...] = ()
    peril: str = ""
    tables: dict[object, pd.DataFrame] = field(default_factory=dict)  # Those that it has read.

    @classmethod
    def of(cls, graph: Graph, record: Record, workspace: Path, approved_by: str | None = None) -> "Context":
        peril = graph.steps[record.step].peril
        return cls(graph, graph.inputs_of(record.step), record, workspace, approved_by, peril=peril)

    def perform(self) -> None:
        module, function = self.graph.steps[self.record.step].function.split(":")
        getattr(import_module(f"tariff_pipeline.{module}"), function)(self)

    def of_peril(self, name: str) -> "Context":
        return self if name == self.peril else replace(self, peril=name)

    @cached_property
    def parts(self) -> dict[str, "Context"]:
        """Each peril by its name or, where there are none, the review itself by no name."""
        return {name: self.of_peril(name) for name in self.review.perils} or {self.peril: self}

    @cached_property
    def review(self) -> Review:
        return self.graph.review.of_peril(self.peril)

    @cached_property
    def inputs(self) -> dict[str, Record]:
        steps, shared = self.graph.steps, ("source", "policies", "claims")
        return {
            steps[name].local_name: record
            for name, record in self.upstream.items()
            if name in shared or steps[name].peril == self.peril
        }

    @property
    def has_loadings(self) -> bool:
        """In the review, or in any of its perils."""
        return any(own.review.selection.loadings.any for own in (self, *self.parts.values()))

    @property
    def step(self) -> str:
        return self.graph.steps[self.record.step].local_name

    @property
    def folder(self) -> Path:
        return self.graph.folder.path / folder_of(self.peril)

    def inherited(self) -> Any:
        return self.graph.inherited(self.record.step)

    def stored_rows(self) -> dict[str, tuple[Path, Loaded]]:
        return {t: (self.graph.folder.path / f"{t}.duckdb", self.loaded(t)) for t in self.review.tables}

    @property
    def subject(self) -> str:
        return self.graph.steps[self.record.step].subject

    def loaded(self, table: str) -> Loaded:
        return Loaded(**self.inputs[table].data).of_peril(self.peril)

    @cached_property
    def banded(self) -> Review:
        """The review, with the bounds that were found for `bands: auto`."""
        return self.review.with_bands(self.loaded("policies").bands)

    @property
    def summed(self) -> Summed:
        return Summed.of(self.inputs["cells"])

    def model(self, name: str) -> Modelled:
        return Modelled.of(self.inputs[f"models/{name}"])

    @property
    def proposal(self) -> Proposal:
        return Proposal.of(self.inputs["selection"])

    def draft(self, name: str) -> Path:
        """Where to write the file that will be `name` in the year's folder."""
        (path := self._written(name)).parent.mkdir(parents=True, exist_ok=True)
        return path

    def _written(self, name: str) -> Path:
        return self.workspace / "files" / folder_of(self.peril) / name

    def write(self, name: str, frame: pd.DataFrame) -> None:
        self.describe(frame)
        write_table(self.draft(f"{name}.parquet"), frame, self.origin)

    @property
    def origin(self) -> dict[str, Any]:
        return {
            "review": self.review.name,
            "year": self.graph.year,
            "step": self.record.step,
            "fingerprint": self.graph.fingerprint(self.record, self.upstream),
            "run_id": self.record.run_id,
        }

    def describe(self, frame: pd.DataFrame) -> None:
        if self.rows is None:
            names = {"category": "text", "str": "text"}
            self.schema = {str(name): names.get(str(kind), str(kind)) for name, kind in frame.dtypes.items()}
            self.rows = len(frame)

    def has(self, name: str) -> bool:
        return self.has_file(f"{name}.parquet")

    def has_file(self, name: str) -> bool:
        return self._written(name).exists() or any(
            folder_of(self.peril) + name in record.files for record in self.upstream.values()
        )

    def rows_of(self, name: str) -> list[dict[Any, Any]]:
        """Empty where the table is absent."""
        return self.read(name).to_dict("records") if self.has(name) else []

    def read(self, name: str, categorical: tuple[str, ...] = ()) -> pd.DataFrame:
        """A table of an earlier step, or one that this step has written."""
        if (own := self._written(f"{name}.parquet")).exists():
            return read_table(own, categorical)[0]
        if (key := (self.peril, name, categorical)) not in self.tables:
            self.tables[key], origin = read_table(self.folder / f"{name}.parquet", categorical)
            if origin.get("fingerprint") != self.upstream[origin["step"]].fingerprint:
                raise replaced_meanwhile(origin["step"])
        return self.tables[key].copy(deep=False)


def replaced_meanwhile(step: str) -> CheckError:
    return CheckError(f"Another run has just replaced `{step}` from other inputs. Run again when it has finished.")
