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
from tariff_pipeline.reading.formats import signatures
from tariff_pipeline.reading.formats.archive import unpack
from tariff_pipeline.reading.formats.folders import files_in, partitions_of
from tariff_pipeline.reading.formats.parts import Parts
from tariff_pipeline.reading.formats.sas import SasFile
from tariff_pipeline.reading.formats.table import Table, header_key
from tariff_pipeline.reading.formats.text_file import TextFile
from tariff_pipeline.reading.formats.typed import TypedTable, duckdb_table
from tariff_pipeline.reading.formats.workbook import Workbook
from tariff_pipeline.review.data import FileOptions

DOCUMENT = re.compile(r"(read_?me|licen[cs]e).*|.*\.(md|pdf|docx?|html?|ya?ml|log)", re.IGNORECASE)
# Faults of memory, of the disk or of our SQL, for which no file is to blame.
OUR_FAULTS = (duckdb.OperationalError, duckdb.BinderException, duckdb.ParserException, duckdb.FatalException)


def file_options(options: dict[str, Any]) -> FileOptions:
    """Check options that come from the command line or a program, not from a review file."""
    try:
        return FileOptions.model_validate(options)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            message = problem["msg"].removeprefix("Value error, ")
            problems.append(f"{problem['loc'][0]} {message}" if problem["loc"] else message)
        raise InputError("; ".join(problems)) from None


@contextmanager
def reporting_damage(paths: Sequence[Path]) -> Iterator[None]:
    """Report DuckDB's errors in this context as damage to these files, which shows only when their rows are read."""
    try:
        yield
    except OUR_FAULTS:
        raise
    except duckdb.Error as error:
        raise InputError(f"{listed(paths)} cannot be read: {error}. Export the data again.") from None


def open_table(database: Database, path: Path, options: FileOptions, wanted: Iterable[str] = ()) -> Table:
    """Open a file, a zip or a dataset's folder. `wanted` are names that the header should have; they help find it."""
    wanted = list(wanted)
    try:
        if path.is_dir():
            return _open_folder(database, path, options, wanted, location=path)
        table = _open_file(database, path, options, wanted, location=path)
    except OSError as error:
        raise InputError(
            f"{error.filename or path} cannot be read: {error.strerror}. Check the path, and close other programs."
        ) from None
    except duckdb.Error as error:
        raise InputError(
            f"{path} cannot be read: {error}. Copy it again, or close the program that holds it."
        ) from None
    missing = set(map(header_key, wanted)) - set(map(header_key, table.columns))
    if any(header_key(name) in missing for name in partitions_of(path)):
        return Parts(path, [table])
    return table


def _open_file(database: Database, path: Path, options: FileOptions, wanted: list[str], location: Path) -> Table:
    """Choose the reader for a file. `path` is for messages; the `location` of a zip's member is elsewhere."""
    start = signatures.start_of(location)
    if start.startswith(signatures.ZIP):
        folder = unpack(path, location, database.scratch)
        if folder is None:
            return Workbook(path, options, wanted, location)
        if location.is_relative_to(database.scratch):
            raise InputError(f"{path} is a zip file within another. Unpack the outer one.")
        return _open_folder(database, path, options, wanted, location=folder)
    if start.startswith(signatures.OLD_WORKBOOK):
        raise InputError(
            f"{path} is an old or password-protected workbook, which is not supported. "
            "Save it as .xlsx, without a password."
        )
    if start.startswith(signatures.PARQUET):
        return TypedTable(database, path, parquet=[location], time_zone=_time_zone(options))
    if signatures.is_duckdb(start):
        return duckdb_table(database, path, location, options.table, _time_zone(options))
    if start.startswith((signatures.SAS_DATASET, signatures.SAS_TRANSPORT)):
        return SasFile(path, options, location, transport=start.startswith(signatures.SAS_TRANSPORT))
    return TextFile(path, options, wanted, location, gzipped=start.startswith(signatures.GZIP))


def _open_folder(database: Database, path: Path, options: FileOptions, wanted: list[str], location: Path) -> Table:
    """Open the data files of a folder, or of an unpacked zip, as one table."""
    files = {file.relative_to(location).as_posix(): file for file in files_in(location)}
    chosen = _data_files(path, files, options.table)
    table: Table
    if len(chosen) > 1 and all(signatures.start_of(files[name]).startswith(signatures.PARQUET) for name in chosen):
        table = TypedTable(database, path, parquet=[files[name] for name in chosen], time_zone=_time_zone(options))
    else:
        tables = [_open_file(database, path / name, options, wanted, location=files[name]) for name in chosen]
        table = tables[0] if len(tables) == 1 and not partitions_of(tables[0].path) else Parts(path, tables)
    if not options.table and len(chosen) < len(files):
        table.notes.append(f"{listed(sorted(set(files) - set(chosen)))} in {path.name} was not read, being no data.")
    return table


def _time_zone(options: FileOptions) -> str | None:
    return options.time_zone or options.in_doubt.time_zone


def _data_files(path: Path, files: dict[str, Path], pattern: str | None) -> list[str]:
    """Name the files to read: those whose path, stem or folder the pattern matches, or else all but documents."""
    if pattern and len(files) > 1:
        chosen = [
            name
            for name, file in files.items()
            if any(fnmatchcase(text, pattern) for text in (name, file.stem, *name.split("/")))
        ]
        if not chosen:
            raise InputError(f"{path} has no file {pattern!r}, which `table` names. {suggestion(pattern, files)}")
        return chosen
    chosen = [name for name, file in files.items() if not DOCUMENT.fullmatch(file.name)]
    if not chosen:
        raise InputError(f"{path} holds no data files. Check the path.")
    return chosen
