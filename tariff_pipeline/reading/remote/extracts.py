"""Local copies of remote sources: `.extracts/<table>/`, and in it a query's rows or `<scheme>/<key>`."""

import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

from filelock import FileLock, Timeout

from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, read_json, write_json
from tariff_pipeline.urls import is_url

if TYPE_CHECKING:
    from tariff_pipeline.storage.stores import Store

FOLDER = ".extracts"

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


def objects(url: str) -> Iterator[StoredObject]:
    """List the objects that a URL names or matches, and those in a folder that it names or matches."""
    from tariff_pipeline.storage.stores import Store  # Arrow is slow to import.

    wildcard = re.search(r"[*?\[]", url)
    root = url[: wildcard.start()].rpartition("/")[0] if wildcard else url
    pattern = url[len(root) + 1 :].replace("**/", "*")
    store = Store(root)
    for name, info in store.listing().items():
        # A Delta table's log comes along, so that the copy is refused as the table would be.
        if not pattern or fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}/*") or "_delta_log/" in name:
            yield StoredObject(store, name, info)


def _lineage_file(folder: Path) -> Path:
    """The file that describes a fetched folder. It is written last, so it also shows that the folder is complete."""
    return folder.with_suffix(".json")


def _remove_copies_of_killed_runs(parent: Path) -> None:
    """A run that is still alive holds the lock of its folder."""
    for lock_file in parent.glob(".fetch-*.lock"):
        with suppress(Timeout, OSError), FileLock(lock_file, timeout=0):
            shutil.rmtree(lock_file.with_suffix(""), ignore_errors=True)
            lock_file.unlink()
