"""Find the files that a review's `path` and `query` keys mean, and describe what they hold."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NotRequired, TypedDict

from tariff_models.errors import suggestion
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.folders import CLUTTER, files_in, refuse_versioned
from tariff_pipeline.reading.formats.signatures import is_duckdb, start_of
from tariff_pipeline.reading.remote import extracts
from tariff_pipeline.review import Review
from tariff_pipeline.review.adjustments import SideFile
from tariff_pipeline.storage.files import checksum, size_and_time
from tariff_pipeline.urls import is_url

if TYPE_CHECKING:
    from tariff_pipeline.reading.formats.typed import RowsFingerprint

MANY_PARTS = 20  # More Parquet files than this are read as one dataset, if they make up a folder.


class SourceFile(TypedDict):
    """A file or query that a review read, as the step's record and the manifest store it.

    `table` is `policies`, `claims`, `triangle` or `index`, and `path` is as the review file would name it. A file has
    its size and the hash of its bytes.
    A query, or a DuckDB file whose bytes do not show its content, has no size; it has the number of its
    `rows` and their hash.
    """

    table: str
    path: str
    bytes: int | None
    query: NotRequired[str]
    rows: NotRequired[int]
    sha256: str


def find_files(review: Review, table: str, year: int) -> list[Path]:
    """List the files of `policies` or `claims`, each once. For a query or a URL, they are local copies.

    A dataset may come as its folder, which `files_in` lists.
    """
    source = getattr(review, table)
    if source.query:
        return [extracts.fetched(review, table, year) / extracts.query_name(table)]
    by_real_path: dict[Path, Path] = {}
    for pattern in source.path:
        for path in _required_matches(review, table, year, pattern.replace("{year}", str(year))):
            by_real_path[path.resolve()] = path
    folders = {path for path in by_real_path if path.is_dir()}
    return [path for real_path, path in by_real_path.items() if folders.isdisjoint(real_path.parents)]


def file_stamps(review: Review, pattern: str) -> dict[str, list[int]]:
    """Return the size and time of each file that a path or URL matches, without reading any."""
    if is_url(pattern):
        return {match.info.path: [match.info.size, match.info.mtime_ns] for match in extracts.objects(pattern)}
    files = [path for match in _matches(review.file.parent, pattern) for path in files_in(match)]
    logs = [log for log in map(_write_ahead_log, files) if log.exists()]
    return {str(path): size_and_time(path) for path in files + logs}


def years_with_files(review: Review) -> list[int]:
    """List the years that can fill the `{year}` in the policies' path; none where it has no such field."""
    pattern = next((pattern for pattern in review.policies.path if "{year}" in pattern), None)
    if pattern is None:
        return []
    paths = file_stamps(review, pattern.replace("{year}", "[12][0-9][0-9][0-9]"))
    candidates = {int(year) for path in paths for year in re.findall(r"(?=([12][0-9]{3}))", path)}
    years = [year for year in candidates if file_stamps(review, pattern.replace("{year}", str(year)))]
    if not years:
        raise InputError(f"{review.place('policies', 'path')}: No file matches {pattern} for any year. Check the path.")
    return sorted(years)


def shown_path(review: Review, path: Path) -> str:
    """Write a file's path as the review file would name it."""
    if path.is_relative_to(review.file.parent):
        path = path.relative_to(review.file.parent)
    return extracts.shown_name(path) or path.as_posix()


def describe_sources(review: Review, year: int, tables: Iterable[str] = ()) -> list[SourceFile]:
    """Describe each source file of some tables, or of all that the review has."""
    try:
        return [
            describe_file(review, table, path)
            for table in tables or review.tables
            for file_or_folder in find_files(review, table, year)
            for path in files_in(file_or_folder)
        ]
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be read: {error.strerror}. Close the program that holds it."
        ) from None


def side_file_path(review: Review, file: SideFile, year: int) -> Path:
    """Find a triangle, a price index or a file of choices."""
    return review.file.parent / Path(file.path.replace("{year}", str(year))).expanduser()


def describe_side_files(review: Review, year: int, kind: Literal["triangle", "index"]) -> list[SourceFile]:
    """Describe the review's triangles, or its price index."""
    described = []
    for file in review.adjustments.side_files[kind]:
        path = side_file_path(review, file, year)
        if not path.is_file():
            place = review.place("adjustments", "development" if kind == "triangle" else "trend", kind)
            raise InputError(f"{place}: There is no file {path}. Paths are relative to the review file.")
        shown = shown_path(review, path)
        described.append(SourceFile(table=kind, path=shown, bytes=path.stat().st_size, sha256=checksum(path)))
    return described


def describe_file(review: Review, table: str, path: Path) -> SourceFile:
    """Describe one file of a table, or the local copy of its query's rows."""
    source = getattr(review, table)
    shown = shown_path(review, path)
    if source.query:
        return SourceFile(table=table, path=shown, bytes=None, **extracts.lineage_of_query(path.parent))
    if fingerprint := _fingerprint_of_database(path, source.table):
        return SourceFile(table=table, path=shown, bytes=None, rows=fingerprint["rows"], sha256=fingerprint["sha256"])
    return SourceFile(table=table, path=shown, bytes=path.stat().st_size, sha256=checksum(path))


def _fingerprint_of_database(path: Path, table_name: str | None) -> "RowsFingerprint | None":
    """Hash the rows of a DuckDB file whose bytes do not show them; None for any other file.

    The bytes do not say what a view reads, or what the write-ahead log holds.
    """
    if not is_duckdb(start_of(path)):
        return None
    import duckdb

    from tariff_pipeline.database import connect
    from tariff_pipeline.reading.formats.typed import duckdb_table

    try:
        with connect() as database:
            table = duckdb_table(database, path, location=path, table_name=table_name)
            return table.fingerprint(database) if table.is_view or _write_ahead_log(path).exists() else None
    except duckdb.Error as error:
        raise InputError(
            f"{path} cannot be read: {error}. Copy it again, or close the program that holds it."
        ) from None


def _write_ahead_log(path: Path) -> Path:
    return path.with_name(f"{path.name}.wal")


def _required_matches(review: Review, table: str, year: int, pattern: str) -> list[Path]:
    """List what one path or URL of a table matches, and refuse it if that is nothing."""
    if is_url(pattern):
        if matches := _matches(extracts.fetched(review, table, year), extracts.local_name(pattern)):
            return matches
        raise InputError(f"{review.place(table, 'path')}: There is nothing at {pattern}. Check the URL.")
    if matches := _matches(review.file.parent, pattern):
        return matches
    wanted = review.file.parent / pattern
    beside = sorted(path.name for path in wanted.parent.iterdir() if path.is_file()) if wanted.parent.is_dir() else []
    hint = suggestion(wanted.name, beside) if beside else "Paths are relative to the review file."
    raise InputError(f"{review.place(table, 'path')}: There is no file {wanted}. {hint}")


def _matches(folder: Path, pattern: str) -> list[Path]:
    """List the files that a path or glob pattern matches from a folder; failing files, the folders."""
    try:
        exact = folder / Path(pattern).expanduser()
        if exact.exists():
            _refuse_parts_of_versioned([exact] if exact.is_dir() else [], folder)
            return [exact]
        pattern = os.path.expanduser(pattern)  # noqa: PTH111
        names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
        paths = [folder / name for name in names if not _is_clutter(name, pattern)]
        files = [path for path in paths if path.is_file()]
        _refuse_parts_of_versioned(files or paths, folder)
        # Read as one table, many parts take no longer than one file.
        if len(files) > MANY_PARTS and all(path.suffix == ".parquet" for path in files):
            root = Path(os.path.commonpath(files))
            if root not in (folder, *folder.parents) and set(files_in(root)) == set(files):
                return [root]
        return files or [path for path in paths if path.is_dir()]
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"The path {pattern[:200]!r} cannot be searched ({str(error)[:200]}). Correct it.") from None


def _refuse_parts_of_versioned(paths: list[Path], folder: Path) -> None:
    """Refuse what lies within a Delta, Hudi or Iceberg table. The folders above `folder` are not looked at."""
    for parent in {parent for path in paths for parent in path.parents if parent not in folder.parents}:
        refuse_versioned(parent)


def _is_clutter(match: str, pattern: str) -> bool:
    """Whether a wildcard matched clutter. What the pattern spells out is never clutter."""
    from_wildcards = set(Path(match).parts) - set(Path(pattern).parts)
    return any(CLUTTER.fullmatch(part) for part in from_wildcards)
