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


def files_in(path: Path) -> list[Path]:
    """The files of a dataset's folder, in order; or the file itself."""
    if not path.is_dir():
        return [path]
    found: list[Path] = []
    refuse_versioned(path)
    for own in sorted(path.iterdir(), key=lambda own: own.name):
        # A link back to a folder above would never end.
        if not CLUTTER.fullmatch(own.name) and not (own.is_symlink() and path.resolve().is_relative_to(own.resolve())):
            found += files_in(own)
    return found


def refuse_versioned(folder: Path) -> None:
    """Such a table keeps the files of its earlier versions, whose rows would count twice."""
    if (
        (folder / "_delta_log").is_dir()
        or (folder / ".hoodie").is_dir()
        or any(folder.glob("metadata/*.metadata.json"))
    ):
        raise InputError(
            f"{folder} is a Delta, Hudi or Iceberg table, which is not supported. Export it as plain Parquet."
        )


def partitions_of(path: Path) -> dict[str, str | None]:
    """The columns in a path such as `year=2024/zone=A/part-0.parquet`."""
    found: dict[str, str | None] = {}
    for folder in path.parents:
        if not (match := PARTITION.fullmatch(folder.name)):
            break
        found.setdefault(unquote(match[1]), None if match[2] == "__HIVE_DEFAULT_PARTITION__" else unquote(match[2]))
    return dict(reversed(found.items()))
