"""Hashes, and writes that a crash cannot leave half done."""

import hashlib
import json
import math
import os
import re
import time
import uuid
from functools import lru_cache
from pathlib import Path
from typing import Any

from tariff_pipeline.errors import TariffError

LARGE_FILE_BYTES = 1 << 22
WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def size_and_time(path: Path) -> list[int]:
    """The file's size and time of modification, which change whenever it is written."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def checksum(path: Path) -> str:
    """The file's SHA-256. A large file is hashed only once in a process, unless it changes."""
    status = path.stat()
    if status.st_size < LARGE_FILE_BYTES:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    return _cached_checksum(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)


@lru_cache(maxsize=4096)
def _cached_checksum(path: Path, *_state: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold. The order of keys counts."""
    return hashlib.sha256(json.dumps(json_safe(value)).encode()).hexdigest()[:24]


def json_safe(value: Any) -> Any:
    """Convert a value to what strict JSON can hold: Python's scalars for NumPy's, and None for NaN or infinity."""
    if value is None or type(value) is str:
        return value
    if isinstance(value, dict):
        return {str(key): json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path) -> Any:
    """Read a JSON file; None where it is absent or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def write_json(path: Path, value: Any, scratch: Path) -> None:
    """Write a JSON file whole or not at all, by way of `scratch`, a folder on the same disk."""
    finished = scratch / f".{uuid.uuid4().hex}"
    finished.write_text(json.dumps(json_safe(value), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    put_in_place(finished, path)


def put_in_place(finished: Path, path: Path) -> None:
    """Flush a finished file, or folder of files, to disk and rename it in one step."""
    files = filter(Path.is_file, finished.rglob("*")) if finished.is_dir() else [finished]
    for file in files:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
    path.parent.mkdir(parents=True, exist_ok=True)
    # Windows cannot replace a file that is open. Readers and virus scanners usually let go soon.
    for pause in (0.1, 0.2, 0.5, 1, 2, 4, None):
        try:
            finished.replace(path)
            break
        except PermissionError:
            if pause is None:
                raise TariffError(
                    f"{path} cannot be replaced. Close the program that has it open, and run again."
                ) from None
            time.sleep(pause)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def is_file_name(name: str) -> bool:
    """Whether a name can stand as a file or folder on any system."""
    return bool(re.fullmatch(r"\w([\w\- ]{0,78}\w)?", name)) and not WINDOWS_DEVICES.fullmatch(name)


def identifier(name: str) -> str:
    """Spell a name with ASCII letters, digits and underscores only. Different names stay different."""
    safe = re.sub(r"[^A-Za-z0-9_]+", "_", name)[:40]
    return name if safe == name and is_file_name(name) else f"{safe.strip('_') or 'x'}_{digest(name)[:6]}"
