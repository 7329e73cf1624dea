"""Open a file by what it holds, whatever it is called."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import duckdb
from pydantic import ValidationError

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats import sas
from tariff_pipeline.reading.formats.archive import unpacked
from tariff_pipeline.reading.formats.folders import files_in, partitions_of
from tariff_pipeline.reading.formats.parts import Parts
from tariff_pipeline.reading.formats.table import Table, header_key
from tariff_pipeline.reading.formats.text_file import TextFile
from tariff_pipeline.reading.formats.typed import TypedTable, duckdb_table
from tariff_pipeline.reading.formats.workbook import Workbook
from tariff_pipeline.review.data import FileOptions

DOCUMENT = re.compile(r"(read_?me|licen[cs]e).*|.*\.(md|pdf|docx?|html?|ya?ml|log)", re.IGNORECASE)


def file_options(given: dict[str, Any]) -> FileOptions:
    """Options that come from the command line or a program, not from a review file."""
    try:
        return FileOptions.model_validate(given)
    except ValidationError as error:
        problems = (" ".join([*map(str, e["loc"][:1]), e["msg"].removeprefix("Value error, ")]) for e in error.errors())
        raise InputError("; ".join(problems)) from None


@contextmanager
def readable(paths: Sequence[Path]) -> Iterator[None]:
    """Damage inside a file shows only when its rows are read."""
    try:
        yield
    except duckdb.Error as error:
        # Faults of memory, of the disk or of our own SQL are not the file's.
        if isinstance(
            error, duckdb.OperationalError | duckdb.BinderException | duckdb.ParserException | duckdb.FatalException
        ):
            raise
        raise InputError(f"{listed(paths)} cannot be read: {error}. Export the data again.") from None


def open_table(database: Database, path: Path, options: FileOptions, wanted: Iterable[str] = ()) -> Table:
    """A file, a zip or a dataset's folder. `wanted` are names that the header should have; they help to find it."""
    wanted = list(wanted)
    try:
        if path.is_dir():
            return _open_folder(database, path, path, options, wanted)
        table = _open_file(database, path, path, options, wanted)
    except OSError as error:
        raise InputError(
            f"{error.filename or path} cannot be read: {error.strerror}. Check the path, and close other programs."
        ) from None
    except duckdb.Error as error:
        raise InputError(
            f"{path} cannot be read: {error}. Copy it again, or close the program that holds it."
        ) from None
    lacking = {*map(header_key, wanted)} - {*map(header_key, table.columns)}
    return Parts(path, [table]) if lacking & {*map(header_key, partitions_of(path))} else table


def _open_file(database: Database, path: Path, location: Path, options: FileOptions, wanted: list[str]) -> Table:
    """`path` is for messages; the `location` of a zip's member is elsewhere."""
    start = _start(location)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if not (folder := unpacked(path, location, database.scratch)):
            return Workbook(path, options, wanted, location)
        if location.is_relative_to(database.scratch):
            raise InputError(f"{path} is a zip file within another. Unpack the outer one.")
        return _open_folder(database, path, folder, options, wanted)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old or password-protected workbook, which is not supported. "
            "Save it as .xlsx, without a password."
        )
    if start.startswith(b"PAR1"):
        return TypedTable(database, path, parquet=[location])
    if start[8:12] == b"DUCK":
        return duckdb_table(database, path, location, options.table)
    if start.startswith((sas.DATASET, sas.TRANSPORT)):
        return sas.SasFile(path, options, location, transport=start.startswith(sas.TRANSPORT))
    return TextFile(path, options, wanted, start.startswith(b"\x1f\x8b"), location)


def _open_folder(database: Database, path: Path, folder: Path, options: FileOptions, wanted: list[str]) -> Table:
    files = {file.relative_to(folder).as_posix(): file for file in files_in(folder)}
    if (pattern := options.table) and len(files) > 1:
        chosen = [
            name
            for name, file in files.items()
            if any(fnmatchcase(own, pattern) for own in (name, file.stem, *name.split("/")))
        ]
        if not chosen:
            raise InputError(f"{path} has no file {pattern!r}, which `table` names. {suggestion(pattern, files)}")
    else:
        chosen = [name for name, file in files.items() if not DOCUMENT.fullmatch(file.name)]
    if not chosen:
        raise InputError(f"{path} holds no data files. Check the path.")
    if len(chosen) > 1 and all(_start(files[name]).startswith(b"PAR1") for name in chosen):
        table: Table = TypedTable(database, path, parquet=[files[name] for name in chosen])
    else:
        tables = [_open_file(database, path / name, files[name], options, wanted) for name in chosen]
        table = tables[0] if len(tables) == 1 and not partitions_of(tables[0].path) else Parts(path, tables)
    if not pattern and len(chosen) < len(files):
        table.notes.append(f"{listed(sorted(set(files) - set(chosen)))} in {path.name} was not read, being no data.")
    return table


def _start(location: Path) -> bytes:
    with location.open("rb") as file:
        return file.read(32)
