"""Local copies of remote sources: `.extracts/<table>/`, and in it a query's rows or `<scheme>/<key>`."""

import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

from filelock import FileLock, Timeout

from tariff_pipeline.errors import TariffError
from tariff_pipeline.reading.formats.folders import versioned_table_error
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, read_json, write_json
from tariff_pipeline.urls import is_url

if TYPE_CHECKING:
    from tariff_pipeline.storage.stores import Store

FOLDER = ".extracts"
LOG_OF_VERSIONS = re.compile(r"(?P<table>(?:.*?/)??)(?:_delta_log/.*|\.hoodie/.*|metadata/[^/]*\.metadata\.json)")

_SCRATCH: ContextVar[Path | None] = ContextVar("scratch", default=None)


class QueryLineage(TypedDict):
    """The text of a query, with the number and the hash of the rows that it gave."""

    query: str
    rows: int
    sha256: str


class StoredObject(NamedTuple):
    """A file in an object store. `info` is Arrow's `FileInfo`."""

    store: "Store"
    name: str
    info: Any


@contextmanager
def fetching(review: Review, parent: Path) -> Iterator[None]:
    """Within this context, each remote source is fetched once, into a temporary folder under `parent`."""
    is_remote = any(source and source.is_remote for source in (review.policies, review.claims))
    if _SCRATCH.get() or not is_remote:
        yield
        return
    parent.mkdir(parents=True, exist_ok=True)
    _remove_copies_of_killed_runs(parent)
    scratch = parent / f".fetch-{uuid.uuid4().hex[:8]}"
    lock = FileLock(scratch.with_suffix(".lock"))
    lock.acquire()
    token = _SCRATCH.set(scratch)
    try:
        yield
    finally:
        _SCRATCH.reset(token)
        shutil.rmtree(scratch, ignore_errors=True)
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


def fetched(review: Review, table: str, year: int) -> Path:
    """Return the folder with one table's local copies, fetching them the first time."""
    scratch = _SCRATCH.get()
    assert scratch, "Remote sources are read within `fetching`."
    source = getattr(review, table)
    requests = [text.replace("{year}", str(year)) for text in source.path or [source.query]]
    folder = scratch / digest(requests)[:8] / FOLDER / table
    if _lineage_file(folder).exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    lineage: QueryLineage | None = None
    if source.query:
        from tariff_pipeline.reading.remote.warehouse import Warehouse

        warehouse = Warehouse(review, table, year)
        lineage = {"query": warehouse.query, **warehouse.extract(folder / query_name(table))}
    else:
        for url in filter(is_url, requests):
            for store, name, _ in objects(url):
                store.download(name, folder / local_name(store.place) / name)
    write_json(_lineage_file(folder), lineage or {}, folder.parent)
    return folder


def lineage_of_query(folder: Path) -> QueryLineage:
    """Read what was noted when a query's rows were fetched into a folder."""
    lineage: QueryLineage = read_json(_lineage_file(folder))
    return lineage


def query_name(table: str) -> str:
    """Name the file that holds the rows of a table's query."""
    return f"{table} query"


def local_name(url: str) -> str:
    """Turn a URL into the path of its copy, as `s3://bucket/key` into `s3/bucket/key`."""
    return url.replace("://", "/", 1)


def shown_name(path: Path) -> str | None:
    """Return the URL or the name of the query that a file is a copy of; None for a file that is no copy."""
    if FOLDER not in path.parts:
        return None
    below_table = path.parts[path.parts.index(FOLDER) + 2 :]
    scheme_or_query, *key = below_table
    return f"{scheme_or_query}://{'/'.join(key)}" if key else scheme_or_query


def objects(url: str) -> list[StoredObject]:
    """List the objects that a URL names or matches, as a path would; failing those, all in such a folder."""
    from tariff_pipeline.storage.stores import Store  # Arrow is slow to import.

    wildcard = re.search(r"[*?\[]", url)
    root = url[: wildcard.start()].rpartition("/")[0] if wildcard else url
    pattern = [part for part in url[len(root) + 1 :].split("/") if part]
    store = Store(root)
    listing = store.listing()
    names = [name for name in listing if _is_match(name.split("/"), pattern)]
    names = names or [name for name in listing if _is_match(name.split("/"), [*pattern, "**"])]
    if any(names):  # The empty name is a single object, named in full.
        _refuse_versioned(store.place, list(listing), names)
    return [StoredObject(store, name, listing[name]) for name in names]


def _is_match(parts: list[str], pattern: list[str]) -> bool:
    """Match a path folder by folder. Only `**` stands for several."""
    if not parts or not pattern:
        return not parts and not pattern
    if pattern[0] == "**":
        return len(pattern) == 1 or _is_match(parts, pattern[1:]) or _is_match(parts[1:], pattern)
    return fnmatchcase(parts[0], pattern[0]) and _is_match(parts[1:], pattern[1:])


def _refuse_versioned(root: str, listed: list[str], chosen: list[str]) -> None:
    """Refuse objects of a Delta, Hudi or Iceberg table, whose own folder may be below the listed `root` or above it."""
    from tariff_pipeline.storage.stores import Store

    for table in {log["table"] for name in listed if (log := LOG_OF_VERSIONS.fullmatch(name))}:
        if any(name.startswith(table) for name in chosen):
            raise versioned_table_error(f"{root}/{table}".rstrip("/"))
    scheme, _, key = root.rstrip("/").partition("://")
    bucket, *folders = key.split("/")
    store = Store(f"{scheme}://{bucket}")
    for depth, log_folder in product(range(len(folders)), ("_delta_log", ".hoodie", "metadata")):
        above = "".join(f"{folder}/" for folder in folders[:depth])
        try:
            logs = [LOG_OF_VERSIONS.fullmatch(name) for name in store.listing(above + log_folder)]
        except TariffError:  # Credentials may open only the folder that the review names.
            continue
        if any(log and log["table"] == above for log in logs):
            raise versioned_table_error(f"{store.place}/{above}".rstrip("/"))


def _lineage_file(folder: Path) -> Path:
    """The file that describes a fetched folder. It is written last, so it also shows that the folder is complete."""
    return folder.with_suffix(".json")


def _remove_copies_of_killed_runs(parent: Path) -> None:
    """A run that is still alive holds the lock of its folder."""
    for lock_file in parent.glob(".fetch-*.lock"):
        with suppress(Timeout, OSError), FileLock(lock_file, timeout=0):
            shutil.rmtree(lock_file.with_suffix(""), ignore_errors=True)
            lock_file.unlink()
