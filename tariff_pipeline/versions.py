"""Which code made an output."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import tariff_models

FORMAT_VERSION = 1  # Of a single tariff, and of every table.
PERILS_FORMAT_VERSION = 2
MINIMUM_FORMAT_VERSION = 3  # Of a tariff with a minimum rate, with or without perils.
LIBRARIES = ("dagster", "duckdb", "numpy", "pandas", "pyarrow", "scipy")


def sql_folder() -> Path:
    """The folder `sql`: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / "sql" if (package / "sql").is_dir() else package.parent / "sql"


@cache
def package_versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in LIBRARIES}
    return {"python": platform.python_version(), "tariff-pipeline": tariff_models.__version__, **libraries}


@cache
def code_version() -> str:
    """A hash of our source and of the libraries' versions, so that any change to either redoes the work."""
    digest = hashlib.sha256(repr(package_versions()).encode())
    pipeline = Path(__file__).parent
    for folder, pattern in (
        (Path(tariff_models.__file__).parent, "*.py"),
        (pipeline, "*.py"),
        (pipeline, "*.html"),
        (sql_folder(), "*.sql"),
    ):
        for path in sorted(folder.rglob(pattern), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
