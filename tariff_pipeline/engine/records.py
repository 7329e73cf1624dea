"""The folder of one review year, with a record of what each step made and from what."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock

from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.storage.files import checksum, digest, put_in_place, read_json, stamp, write_json


@dataclass
class Record:
    """`fingerprint` sums up the code, the settings, the inputs' fingerprints, `override`, `content` and `left_out`.

    `figures` are for people, `data` is the result for later steps, and `files` has each output's size, time and hash.
    """

    step: str
    fingerprint: str = ""
    run_id: str = ""
    override: dict[str, Any] = field(default_factory=dict)
    content: Any = None
    figures: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: dict[str, list[Any]] = field(default_factory=dict)
    retry: bool = False  # The step met a fault that may pass.
    own_settings: str = ""
    left_out: int = 0  # Rows that no peril counts. One peril's columns may show them to be totals.

    @property
    def stop(self) -> Finding | None:
        return next((finding for finding in self.findings if finding.stops and not finding.passed), None)


def read_record(path: Path) -> Record | None:
    """One that cannot be read only means that its step runs again."""
    try:
        stored = read_json(path)
        return Record(**stored | {"findings": [Finding(**finding) for finding in stored["findings"]]})
    except (TypeError, KeyError):
        return None


class YearFolder:
    def __init__(self, out: Path, name: str, year: int) -> None:
        self.year, self.path = year, out / name / str(year)
        self.state = self.path / ".state"

    def lock(self, name: str) -> FileLock:
        """The system releases it when its process ends, however that happens."""
        self.state.mkdir(parents=True, exist_ok=True)
        return FileLock(self.state / f"{digest(name)}.lock")

    @contextmanager
    def workspace(self, step: str) -> Iterator[Path]:
        """An empty folder for one step, which only one process has at a time."""
        folder = self.state / f"{digest(step)}.work"
        with self.lock(step):
            shutil.rmtree(folder, ignore_errors=True)
            (folder / "files").mkdir(parents=True)
            try:
                yield folder
            finally:
                shutil.rmtree(folder, ignore_errors=True)

    def records(self, steps: Iterable[str] | None = None) -> dict[str, Record]:
        """Those whose files are as they were written: all, or those of some steps."""
        if not self.state.is_dir():
            return {}
        with self.lock("records"):
            return {record.step: record for record in self._all_records(steps) if self._is_intact(record)}

    def commit(self, record: Record, workspace: Path, also: tuple[Path, ...] = ()) -> None:
        """Move a step's files into place, and then vouch for them. `also` are files that it placed itself."""
        drafts = {
            p.relative_to(workspace / "files").as_posix(): p for p in (workspace / "files").rglob("*") if p.is_file()
        }
        with self.lock("records"):
            self._remove(record.step, keep=set(drafts))
            for name, draft in drafts.items():
                put_in_place(draft, self.path / name)
            placed = [*drafts, *(path.relative_to(self.path).as_posix() for path in also)]
            record.files = {name: [*stamp(self.path / name), checksum(self.path / name)] for name in placed}
            write_json(self._record_path(record.step), asdict(record), workspace)

    def keep_only(self, steps: set[str]) -> None:
        """Remove the outputs of models and subdivisions that the review no longer has."""
        with self.lock("records"):
            for record in self._all_records():
                if record.step not in steps:
                    self._remove(record.step, keep=set())

    def _remove(self, step: str, keep: set[str]) -> None:
        path = self._record_path(step)
        old = read_json(path) or {}
        path.unlink(missing_ok=True)
        for name in set(old.get("files", ())) - keep:
            if not name.startswith("tariff/"):  # What is published stays.
                (self.path / name).unlink(missing_ok=True)
                with suppress(OSError):
                    for folder in Path(name).parents[:-1]:
                        (self.path / folder).rmdir()

    def _all_records(self, steps: Iterable[str] | None = None) -> Iterator[Record]:
        paths = self.state.glob("*.record") if steps is None else map(self._record_path, steps)
        return filter(None, map(read_record, paths))

    def _is_intact(self, record: Record) -> bool:
        try:
            # An archive or a copy may change the times.
            return all(
                (now := stamp(self.path / name)) == own[:2]
                or (now[0] == own[0] and [checksum(self.path / name)] == own[2:])
                for name, own in record.files.items()
            )
        except (FileNotFoundError, NotADirectoryError):
            return False

    def _record_path(self, step: str) -> Path:
        return self.state / f"{step.replace('/', '.')}.record"
