"""A folder here or in an object store, through Arrow's file systems."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from tariff_pipeline import urls
from tariff_pipeline.errors import InputError, TariffError
from tariff_pipeline.storage.files import put_in_place

BLOCK = 8 << 20


class Store:
    """A folder at a path or URL. Names are relative to it, with forward slashes; the empty name is itself."""

    def __init__(self, place: str) -> None:
        try:
            self.place = urls.checked_place(place)
        except ValueError as error:
            raise InputError(str(error)) from None
        with self._faults_explained():
            self._system, self._root = _open(self.place)

    def listing(self, under: str = "") -> dict[str, Any]:
        """Arrow's `FileInfo` of each file in a folder and below it, or of the file of that name."""
        with self._faults_explained():
            entries = [self._system.get_file_info(self._key(under))]
            if entries[0].type == fs.FileType.Directory:
                entries = self._system.get_file_info(fs.FileSelector(self._key(under), recursive=True))
        files = sorted((entry for entry in entries if entry.is_file), key=lambda entry: entry.path)
        return {file.path[len(self._root) + 1 :]: file for file in files}

    def read_json(self, name: str) -> dict[str, Any]:
        """Read a JSON object; an empty one where the file is absent or damaged."""
        with self._faults_explained():
            if not self._system.get_file_info(self._key(name)).is_file:
                return {}
            with self._system.open_input_stream(self._key(name), compression=None) as file:
                content = file.read()
        try:
            return dict(json.loads(content))
        except (ValueError, TypeError):
            return {}

    def checksum(self, name: str) -> str:
        """The SHA-256 of a file."""
        digest = hashlib.sha256()
        with self._faults_explained(), self._system.open_input_stream(self._key(name), compression=None) as file:
            while block := file.read(BLOCK):
                digest.update(block)
        return digest.hexdigest()

    def download(self, name: str, path: Path) -> None:
        if ".." in name.replace("\\", "/").split("/") or name.startswith(("/", "\\")):
            raise InputError(f"{self.place} has an object {name!r}, which is no file's name. Remove it.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with (
            self._faults_explained(),
            self._system.open_input_stream(self._key(name), compression=None) as source,
            path.open("wb") as target,
        ):
            shutil.copyfileobj(source, target, BLOCK)

    def write(self, name: str, content: bytes) -> None:
        """Write a file, so that a reader sees all of it or nothing."""
        with self._faults_explained():
            if urls.is_url(self.place):
                with self._system.open_output_stream(self._key(name), compression=None) as file:
                    file.write(content)
                return
            path = Path(self._key(name))
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = path.with_name(f".{uuid.uuid4().hex}")
            temporary.write_bytes(content)
            put_in_place(temporary, path)

    def _key(self, name: str) -> str:
        return f"{self._root}/{name}" if name else self._root

    @contextmanager
    def _faults_explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            raise TariffError(
                f"{self.place} cannot be reached: {str(error)[:300]} Check the address, the credentials and the "
                "permissions, and run again."
            ) from None


def _open(place: str) -> tuple[Any, str]:
    """Arrow's file system for a place, and the place's path in it."""
    if not urls.is_url(place):
        return fs.LocalFileSystem(), Path(place).absolute().as_posix()
    scheme, _, key = place.partition("://")
    bucket, _, inside = key.partition("/")
    if scheme == "s3" and (endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")):
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
        return fs.S3FileSystem(endpoint_override=endpoint, region=region), key
    # Only the bucket goes through the parser of URLs, so that a key may hold any sign.
    system, root = fs.FileSystem.from_uri(f"{scheme}://{bucket}")
    return system, "/".join(filter(None, [root.strip("/"), inside]))
