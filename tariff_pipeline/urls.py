"""Which paths are URLs, and where those are allowed."""

import os
import re
from pathlib import Path

from tariff_pipeline.errors import InputError

STORES = ("s3", "gs", "gcs", "abfs", "abfss")
# `Path` makes one slash of two. A single letter is a Windows drive.
URL = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]+):[/\\]+(.*)", re.DOTALL)


def is_url(path: str | os.PathLike[str]) -> bool:
    return bool(URL.fullmatch(os.fspath(path)))


def local_path(path: str | os.PathLike[str], what: str) -> Path:
    """Refuse a URL, which would otherwise become a folder named `s3:`. `what` begins the message."""
    if is_url(path):
        raise InputError(f"{what} cannot be a URL. Give a path on this machine, or on a mounted share.")
    return Path(path)


def checked_place(path: str) -> str:
    """Check a path or an object store's URL, and return it tidied. No message repeats it: it may hold a secret."""
    if not (url := URL.fullmatch(path)):
        return path
    scheme, rest = url[1].lower(), url[2]
    if scheme not in STORES:
        raise ValueError(
            f"Only URLs of {', '.join(STORES)} are supported. Give a plain path, or a `query` for a database."
        )
    if re.match(r"[^/]*:.*@|.*\?.*=", rest):
        raise ValueError("This URL is recorded, so it may hold no keys or options. Give them in the environment.")
    if {"", ".", ".."} & set(rest.rstrip("/").split("/")):
        raise ValueError("Give the URL as in s3://bucket/folder, without `..` or an empty part.")
    return f"{scheme}://{rest.rstrip('/')}"
