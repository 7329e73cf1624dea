"""Which files a `path` key means, and what they hold."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tariff_models.errors import suggestion
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.folders import CLUTTER, files_in, refuse_versioned
from tariff_pipeline.reading.remote import extracts
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import checksum, stamp
from tariff_pipeline.urls import is_url

MANY_PARTS = 20


def find_files(review: Review, table: str, year: int) -> list[Path]:
    """The files of `policies` or `claims`, each once. A dataset may come as its folder; `files_in` lists that.

    Of a query or a URL, they are local copies.
    """
    source, found = getattr(review, table), dict[Path, Path]()
    if source.query:
        return [extracts.fetched(review, table, year) / extracts.query_name(table)]
    for pattern in source.path:
        pattern = pattern.replace("{year}", str(year))
        if is_url(pattern):
            if not (matches := _matches(extracts.fetched(review, table, year), extracts.local_name(pattern))):
                raise InputError(f"{review.place(table, 'path')}: There is nothing at {pattern}. Check the URL.")
        elif not (matches := _matches(review.file.parent, pattern)):
            wanted = review.file.parent / pattern
            beside = sorted(p.name for p in wanted.parent.iterdir() if p.is_file()) if wanted.parent.is_dir() else []
            hint = suggestion(wanted.name, beside) if beside else "Paths are relative to the review file."
            raise InputError(f"{review.place(table, 'path')}: There is no file {wanted}. {hint}")
        found |= {path.resolve(): path for path in matches}
    folders = {path for path in found if path.is_dir()}
    return [path for resolved, path in found.items() if folders.isdisjoint(resolved.parents)]


def states_of(review: Review, pattern: str) -> dict[str, list[int]]:
    """The size and time of each file that a path or URL matches. None is read."""
    if is_url(pattern):
        return {own.path: [own.size, own.mtime_ns] for _, _, own in extracts.objects(pattern)}
    files = [path for own in _matches(review.file.parent, pattern) for path in files_in(own)]
    return {str(path): stamp(path) for path in [*files, *filter(Path.exists, map(_log_of, files))]}


def years_with_files(review: Review) -> list[int]:
    """The years that can fill the `{year}` in the policies' path; none where it has no such field."""
    for pattern in review.policies.path:
        if "{year}" in pattern:
            paths = states_of(review, pattern.replace("{year}", "[12][0-9][0-9][0-9]"))
            years = {int(year) for path in paths for year in re.findall(r"(?=([12][0-9]{3}))", path)}
            if years := {y for y in years if states_of(review, pattern.replace("{year}", str(y)))}:
                return sorted(years)
            raise InputError(
                f"{review.place('policies', 'path')}: No file matches {pattern} for any year. Check the path."
            )
    return []


def shown_path(review: Review, path: Path) -> str:
    """As the review file would name it."""
    inside = path.relative_to(review.file.parent) if path.is_relative_to(review.file.parent) else path
    return extracts.shown_name(inside) or inside.as_posix()


def describe_sources(review: Review, year: int, tables: Iterable[str] = ()) -> list[dict[str, Any]]:
    """The table, path, size and hash of each source file. Of a query, its text and the hash of its rows."""
    try:
        return [
            describe_file(review, table, path)
            for table in tables or review.tables
            for found in find_files(review, table, year)
            for path in files_in(found)
        ]
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be read: {error.strerror}. Close the program that holds it."
        ) from None


def describe_file(review: Review, table: str, path: Path) -> dict[str, Any]:
    source, head = getattr(review, table), {"table": table, "path": shown_path(review, path)}
    if source.query:
        return head | {"bytes": None} | extracts.lineage_of_query(path.parent)
    return head | (_rows_of_database(path, source.table) or {"bytes": path.stat().st_size, "sha256": checksum(path)})


def _rows_of_database(path: Path, table: str | None) -> dict[str, Any] | None:
    """The bytes of a DuckDB file do not say what a view reads, or what its write-ahead log holds."""
    with path.open("rb") as file:
        if file.read(12)[8:] != b"DUCK":
            return None
    import duckdb

    from tariff_pipeline.database import connect
    from tariff_pipeline.reading.formats.typed import duckdb_table

    try:
        with connect() as database:
            own = duckdb_table(database, path, path, table)
            return {"bytes": None} | own.fingerprint(database) if own.is_view or _log_of(path).exists() else None
    except duckdb.Error as error:
        raise InputError(
            f"{path} cannot be read: {error}. Copy it again, or close the program that holds it."
        ) from None


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.wal")


def _matches(folder: Path, pattern: str) -> list[Path]:
    try:
        if (exact := folder / Path(pattern).expanduser()).exists():
            return [exact]
        pattern = os.path.expanduser(pattern)  # noqa: PTH111
        names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207
        named = set(Path(pattern).parts)
        paths = [folder / own for own in names if not any(map(CLUTTER.fullmatch, set(Path(own).parts) - named))]
        files = [path for path in paths if path.is_file()]
        for parent in {parent for path in files for parent in path.parents if parent not in folder.parents}:
            refuse_versioned(parent)
        # Read as one table, many parts take no longer than one file.
        if len(files) > MANY_PARTS and all(path.suffix == ".parquet" for path in files):
            root = Path(os.path.commonpath(files))
            if root not in (folder, *folder.parents) and set(files_in(root)) == set(files):
                return [root]
        return files or [path for path in paths if path.is_dir()]
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"The path {pattern[:200]!r} cannot be searched ({str(error)[:200]}). Correct it.") from None
