"""The output folder of a graph, with a record of what each step made and from what."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.storage.files import checksum, digest, put_in_place, read_json, size_and_time, write_json

PUBLISHED_FOLDER = "tariff"  # Nothing in it is ever removed.


class FileState(NamedTuple):
    size: int
    modified: int
    sha256: str


@dataclass
class Record:
    """What a step made when it last ran."""

    step: str
    fingerprint: str = ""
    """A hash of the code, the settings, the inputs' fingerprints, `override`, `content` and `variant`."""
    run_id: str = ""
    override: dict[str, Any] = field(default_factory=dict)
    """Options that replaced the step's settings for one run."""
    content: Any = None
    """What the step took from outside the graph, such as the hashes of source files."""
    variant: Any = None
    """Anything else that must change the fingerprint, so that later steps run again."""
    unshared_settings: str = ""
    """A hash of the step's `unshared_settings`."""
    figures: dict[str, Any] = field(default_factory=dict)
    """Headline numbers, for people to read."""
    data: dict[str, Any] = field(default_factory=dict)
    """The result for later steps."""
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: dict[str, FileState] = field(default_factory=dict)
    retry: bool = False
    """Whether the step met a fault that may pass, so that the next run tries it again."""

    @property
    def stop(self) -> Finding | None:
        """The first failed check that stops the later steps."""
        return next((finding for finding in self.findings if finding.stops and not finding.passed), None)


def read_record(path: Path) -> Record | None:
    """Read a stored record. One that cannot be read is None, which only means that its step runs again."""
    try:
        stored = read_json(path)
        record = Record(**{key.name: stored[key.name] for key in fields(Record) if key.name in stored})
        record.findings = [Finding(**finding) for finding in stored["findings"]]
        record.files = {name: FileState(*state) for name, state in stored["files"].items()}
    except (TypeError, KeyError):
        return None
    return record


class YearFolder:
    """The outputs of one review year. Records, locks and unfinished work are in its `.state`.

    An output that somebody has changed is never removed, nor is one of the `user_files` that the steps read.
    """

    def __init__(self, out: Path, name: str, year: int, user_files: Iterable[Path] = ()) -> None:
        self._user_files = list(user_files)
        self.year = year
        self.path = out / name / str(year)
        self.state = self.path / ".state"

    def lock(self, name: str) -> FileLock:
        """A lock that the system releases when its process ends, however that happens."""
        self.state.mkdir(parents=True, exist_ok=True)
        return FileLock(self.state / f"{digest(name)}.lock")

    @contextmanager
    def workspace(self, step: str) -> Iterator[Path]:
        """Give an empty folder for one step's work. Only one process has it at a time."""
        folder = self.state / f"{digest(step)}.work"
        with self.lock(step):
            shutil.rmtree(folder, ignore_errors=True)
            (folder / "files").mkdir(parents=True)
            try:
                yield folder
            finally:
                shutil.rmtree(folder, ignore_errors=True)

    def records(self, steps: Iterable[str] | None = None) -> dict[str, Record]:
        """The records whose files are still as they were written: all, or those of some steps."""
        if not self.state.is_dir():
            return {}
        with self.lock("records"):
            return {record.step: record for record in self._all_records(steps) if self._is_intact(record)}

    def commit(self, record: Record, workspace: Path, placed_files: tuple[Path, ...] = ()) -> None:
        """Move a step's files into place, and then write its record. `placed_files` are in place already."""
        outputs = workspace / "files"
        new_files = {path.relative_to(outputs).as_posix(): path for path in outputs.rglob("*") if path.is_file()}
        with self.lock("records"):
            self._remove(record.step, keep=set(new_files))
            for name, path in new_files.items():
                put_in_place(path, self.path / name)
            names = [*new_files, *(path.relative_to(self.path).as_posix() for path in placed_files)]
            record.files = {name: self._state_of(name) for name in names}
            write_json(self._record_path(record.step), asdict(record), workspace)

    def keep_only(self, steps: set[str]) -> None:
        """Remove the outputs of the steps that the graph no longer has."""
        with self.lock("records"):
            for record in self._all_records():
                if record.step not in steps:
                    self._remove(record.step, keep=set())

    def is_user_file(self, name: str) -> bool:
        path = self.path / name
        return path.exists() and any(file.exists() and file.samefile(path) for file in self._user_files)

    def is_as_written(self, name: str) -> bool:
        """Whether a file that exists is just as a step left it."""
        states = [record.files[name] for record in self._all_records() if name in record.files]
        return not all(self._is_changed(name, state) for state in states)

    def _is_changed(self, name: str, written: FileState) -> bool:
        return (self.path / name).exists() and not self._is_unchanged(self.path / name, written)

    def _remove(self, step: str, keep: set[str]) -> None:
        path = self._record_path(step)
        unwanted = set((read_json(path) or {}).get("files", ())) - keep
        if old_record := read_record(path):
            unwanted -= {name for name in unwanted if self._is_changed(name, old_record.files[name])}
        path.unlink(missing_ok=True)
        # With other settings, another step may have written a table that used to be this one's.
        for record in self._all_records() if unwanted else ():
            unwanted -= set(record.files)
        for name in unwanted:
            if not (name.startswith(f"{PUBLISHED_FOLDER}/") or self.is_user_file(name)):
                (self.path / name).unlink(missing_ok=True)
                with suppress(OSError):  # A folder that is not empty stays.
                    for folder in Path(name).parents[:-1]:
                        (self.path / folder).rmdir()

    def _all_records(self, steps: Iterable[str] | None = None) -> Iterator[Record]:
        paths = self.state.glob("*.record") if steps is None else map(self._record_path, steps)
        return filter(None, map(read_record, paths))

    def _state_of(self, name: str) -> FileState:
        size, modified = size_and_time(self.path / name)
        return FileState(size, modified, checksum(self.path / name))

    def _is_intact(self, record: Record) -> bool:
        try:
            return all(self._is_unchanged(self.path / name, state) for name, state in record.files.items())
        except (FileNotFoundError, NotADirectoryError):
            return False

    @staticmethod
    def _is_unchanged(path: Path, written: FileState) -> bool:
        size, modified = size_and_time(path)
        # An archive or a copy may change the time, and then the hash decides.
        return size == written.size and (modified == written.modified or checksum(path) == written.sha256)

    def _record_path(self, step: str) -> Path:
        return self.state / f"{step.replace('/', '.')}.record"
