"""The files that make up a dataset, and the columns that their folders' names hold."""

import re
from pathlib import Path
from urllib.parse import unquote

from tariff_pipeline.errors import InputError

# What Spark, Excel and file managers leave beside data. Any other name may be data, even with a leading underscore.
CLUTTER = re.compile(
    r"\.[^.].*|~\$.*|.*\.crc|_SUCCESS.*|_(common_)?metadata|_(started|committed)_.*|_temporary|_spark_metadata"
    r"|__MACOSX|Thumbs\.db|desktop\.ini|.*_\$folder\$"
)
PARTITION = re.compile(r"([^=]+)=(.*)")
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def files_in(path: Path) -> list[Path]:
    """List the files of a dataset's folder, in order; or the file itself."""
    if not path.is_dir():
        return [path]
    refuse_versioned(path)
    files: list[Path] = []
    for entry in sorted(path.iterdir(), key=lambda entry: entry.name):
        if not CLUTTER.fullmatch(entry.name) and not _links_back(entry):
            files += files_in(entry)
    return files


def refuse_versioned(folder: Path) -> None:
    """Refuse a Delta, Hudi or Iceberg table. It keeps the files of earlier versions, whose rows would count twice."""
    if (
        (folder / "_delta_log").is_dir()
        or (folder / ".hoodie").is_dir()
        or any(folder.glob("metadata/*.metadata.json"))
    ):
        raise versioned_table_error(folder)


def versioned_table_error(place: Path | str) -> InputError:
    return InputError(f"{place} is a Delta, Hudi or Iceberg table, which is not supported. Export it as plain Parquet.")


def partitions_of(path: Path) -> dict[str, str | None]:
    """Return the columns and values in a path such as `year=2024/zone=A/part-0.parquet`."""
    innermost_first: dict[str, str | None] = {}
    for folder in path.parents:
        match = PARTITION.fullmatch(folder.name)
        if not match:
            break
        column, value = match.groups()
        innermost_first.setdefault(unquote(column), None if value == NULL_PARTITION else unquote(value))
    return dict(reversed(innermost_first.items()))


def _links_back(entry: Path) -> bool:
    """Whether it is a link to a folder above it, which could be followed for ever."""
    return entry.is_symlink() and entry.parent.resolve().is_relative_to(entry.resolve())
