"""How a running step reads the tables of earlier steps, and stores its own."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_pipeline.engine.graph import Graph
from tariff_pipeline.engine.records import Record
from tariff_pipeline.engine.step import Step
from tariff_pipeline.errors import CheckError
from tariff_pipeline.storage.files import digest
from tariff_pipeline.storage.parquet import read_table, write_table

Row = dict[Hashable, Any]  # One row of a table, by column.


@dataclass
class StepContext:
    """What a step is given. Nothing that it writes is seen by others until `commit`."""

    graph: Graph[Step]
    upstream: dict[str, Record]
    """The current records of all that the step depends on."""
    record: Record
    """The step's own record, which it fills in."""
    workspace: Path
    placed_files: tuple[Path, ...] = ()
    """Outputs that the step has put in place by itself."""

    # For Dagster's UI: the columns and length of the step's first table, and a few rows worth a look.
    column_types: dict[str, str] = field(default_factory=dict)
    row_count: int | None = None
    preview: pd.DataFrame | None = None

    _tables_read: dict[tuple[str, tuple[str, ...]], pd.DataFrame] = field(default_factory=dict)

    @property
    def subfolder(self) -> str:
        """What begins the name of each file that is read or written: empty, or ending in a slash."""
        return ""

    @property
    def folder(self) -> Path:
        return self.graph.folder.path / self.subfolder

    @property
    def origin(self) -> dict[str, str | int]:
        """Where a table comes from, for its Parquet metadata."""
        return {
            "review": self.graph.folder.path.parent.name,
            "year": self.graph.folder.year,
            "step": self.record.step,
            "fingerprint": self.graph.fingerprint(self.record, self.upstream),
            "run_id": self.record.run_id,
        }

    def output_path(self, name: str) -> Path:
        """Where to write the file that will be `name` in the output folder."""
        path = self._in_workspace(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def write(self, name: str, frame: pd.DataFrame) -> None:
        """Write a table as `<name>.parquet`."""
        self.describe(frame)
        write_table(self.output_path(f"{name}.parquet"), frame, self.origin)

    def describe(self, frame: pd.DataFrame) -> None:
        """Show this table's columns and length in Dagster's UI, unless an earlier table has done so."""
        if self.row_count is None:
            plain_types = {"category": "text", "str": "text"}
            self.column_types = {str(name): plain_types.get(str(t), str(t)) for name, t in frame.dtypes.items()}
            self.row_count = len(frame)

    def has(self, name: str) -> bool:
        """Whether this step or an earlier one has written the table."""
        return self.has_file(f"{name}.parquet")

    def has_file(self, name: str) -> bool:
        if self._in_workspace(name).exists():
            return True
        return any(self.subfolder + name in record.files for record in self.upstream.values())

    def read(self, name: str, categorical: tuple[str, ...] = ()) -> pd.DataFrame:
        """Read a table that this step or an earlier one has written."""
        just_written = self._in_workspace(f"{name}.parquet")
        if just_written.exists():
            return read_table(just_written, categorical)[0]
        key = (self.subfolder + name, categorical)
        if key not in self._tables_read:
            table, origin = read_table(self.folder / f"{name}.parquet", categorical)
            if origin.get("fingerprint") != self.upstream[origin["step"]].fingerprint:
                raise _replaced_meanwhile(origin["step"])
            self._tables_read[key] = table
        return self._tables_read[key].copy(deep=False)

    def rows_of(self, name: str) -> list[Row]:
        """The rows of a table; none where the table is absent."""
        return self.read(name).to_dict("records") if self.has(name) else []

    def commit(self) -> None:
        """Store the step's files and record, provided that no other run has replaced its inputs meanwhile."""
        inputs_now = self.graph.usable(only=self.upstream)
        for name, at_the_start in self.upstream.items():
            if name not in inputs_now or inputs_now[name].fingerprint != at_the_start.fingerprint:
                raise _replaced_meanwhile(name)
        self.record.fingerprint = self.graph.fingerprint(self.record, self.upstream)
        self.record.unshared_settings = digest(self.graph.steps[self.record.step].unshared_settings)
        self.graph.folder.commit(self.record, self.workspace, self.placed_files)

    def _in_workspace(self, name: str) -> Path:
        return self.workspace / "files" / self.subfolder / name


def _replaced_meanwhile(step: str) -> CheckError:
    return CheckError(f"Another run has just replaced `{step}` from other inputs. Run again when it has finished.")
