"""Local copies of remote sources: `.extracts/<table>/`, and in it a query's rows or `<scheme>/<key>`."""

import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, read_json, write_json
from tariff_pipeline.urls import is_url

if TYPE_CHECKING:
    from tariff_pipeline.storage.stores import Store

FOLDER = ".extracts"

_SCRATCH: ContextVar[Path | None] = ContextVar("scratch", default=None)


@contextmanager
def fetching(review: Review, parent: Path) -> Iterator[None]:
    """Within it, each source is fetched once, into a folder under `parent`."""
    if _SCRATCH.get() or not any(own and own.is_remote for own in (review.policies, review.claims)):
        yield
        return
    parent.mkdir(parents=True, exist_ok=True)
    for left in parent.glob(".fetch-*.lock"):  # A killed run has left its rows here.
        with suppress(Timeout, OSError), FileLock(left, timeout=0):
            shutil.rmtree(left.with_suffix(""), ignore_errors=True)
            left.unlink()
    scratch = parent / f".fetch-{uuid.uuid4().hex[:8]}"
    (lock := FileLock(scratch.with_suffix(".lock"))).acquire()
    token = _SCRATCH.set(scratch)
    try:
        yield
    finally:
        _SCRATCH.reset(token)
        shutil.rmtree(scratch, ignore_errors=True)
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


def fetched(review: Review, table: str, year: int) -> Path:
    """The folder with one table's copies."""
    source, scratch = getattr(review, table), _SCRATCH.get()
    assert scratch, "Remote sources are read within `fetching`."
    wanted = [own.replace("{year}", str(year)) for own in source.path or [source.query]]
    folder = scratch / digest(wanted)[:8] / FOLDER / table
    if not folder.with_suffix(".json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        lineage: dict[str, Any] = {}
        if source.query:
            from tariff_pipeline.reading.remote.warehouse import Warehouse

            warehouse = Warehouse(review, table, year)
            lineage = {"query": warehouse.query} | warehouse.extract(folder / query_name(table))
        for store, name, _ in (own for url in wanted if source.path and is_url(url) for own in objects(url)):
            store.download(name, folder / local_name(store.place) / name)
        write_json(folder.with_suffix(".json"), lineage, folder.parent)
    return folder


def lineage_of_query(folder: Path) -> dict[str, Any]:
    return dict(read_json(folder.with_suffix(".json")))


def query_name(table: str) -> str:
    return f"{table} query"


def local_name(shown: str) -> str:
    return shown.replace("://", "/", 1)


def shown_name(path: Path) -> str | None:
    """The URL or the query that a file is a copy of."""
    if FOLDER not in path.parts:
        return None
    first, *rest = path.parts[path.parts.index(FOLDER) + 2 :]
    return f"{first}://{'/'.join(rest)}" if rest else first


def objects(url: str) -> Iterator[tuple["Store", str, Any]]:
    """Those that a URL names or matches, and those in such a folder; each with its name and Arrow's `FileInfo`."""
    from tariff_pipeline.storage.stores import Store  # Arrow is slow to import.

    root = url if not (sign := re.search(r"[*?\[]", url)) else url[: sign.start()].rpartition("/")[0]
    store, pattern = Store(root), url[len(root) + 1 :].replace("**/", "*")
    for name, info in store.listing().items():
        if not pattern or fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}/*") or "_delta_log/" in name:
            yield store, name, info
