"""Where published versions are, and whether they are as they were published."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

from tariff_pipeline.engine.records import YearFolder
from tariff_pipeline.errors import InputError
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import checksum, digest, is_file_name, read_json
from tariff_pipeline.urls import is_url
from tariff_pipeline.versions import PERILS_FORMAT_VERSION

VERSION = re.compile(r"v\d{4,}")

_DOWNLOADS: list[tempfile.TemporaryDirectory[str]] = []  # A tariff reads some files late, so they last until exit.


def version_folder(path: str | os.PathLike[str]) -> Path:
    """A version's own folder, or the latest version under a `tariff` folder, a year's folder or a copy."""
    if is_url(path):
        return _downloaded(os.fspath(path))
    folder = Path(path)
    if (folder / "manifest.json").is_file():
        return folder
    for parent in (folder, folder / "tariff"):
        if version := pointed_to(read_json(parent / "latest.json")):
            return parent / version
    raise InputError(f"{folder} holds no published tariff. Give a folder such as output/NAME/YEAR/tariff.")


def pointed_to(latest: Any) -> str | None:
    """The folder that a `latest.json` names. That of a whole copy has the year too."""
    version = str(latest.get("version")) if isinstance(latest, dict) else ""
    return version if re.fullmatch(rf"(\d{{4}}/)?{VERSION.pattern}", version) else None


def _downloaded(url: str) -> Path:
    """A version at a URL, or the latest one under it, in a temporary folder."""
    from tariff_pipeline.storage.stores import Store  # Arrow is slow to import.

    store, folder = Store(url), ""
    if not store.read_json("manifest.json"):
        pointers = ((parent, pointed_to(store.read_json(f"{parent}latest.json"))) for parent in ("", "tariff/"))
        if not (folder := next((parent + version for parent, version in pointers if version), "")):
            raise InputError(f"{store.place} holds no published tariff. Give the URL of `publish.copy_to`.")
    _DOWNLOADS.append(scratch := tempfile.TemporaryDirectory(prefix="tariff-"))
    version = Path(scratch.name, (folder or store.place).rpartition("/")[2])
    for name in store.listing(folder):
        store.download(name, version / name.removeprefix(folder).lstrip("/"))
    return version


def versions_in(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("v*") if VERSION.fullmatch(path.name)]
    return sorted(found, key=lambda path: int(path.name[1:]))


def previous_version(review: Review, folder: YearFolder) -> Path | None:
    """The one that the review names, or else the latest of the nearest earlier year."""
    if review.publish.previous:
        named = review.file.parent / review.publish.previous
        try:
            if named.resolve() in (folder.path.resolve(), (folder.path / "tariff").resolve()):
                raise InputError("Each run would be measured from the last. Name one version, as in tariff/v0001.")
            return version_folder(named)
        except InputError as error:
            raise InputError(f"{review.place('publish', 'previous')}: {error}") from None
    earlier = [y for y in years_in(folder.path.parent) if y < folder.year]
    published = [p for y in earlier if (p := folder.path.with_name(str(y)) / "tariff" / "latest.json").is_file()]
    return version_folder(published[-1].parent) if published else None


def peril_folder(version: Path, peril: str) -> Path | None:
    """That peril's own tariff, if the version has it."""
    return version / "perils" / peril if peril in read_manifest(version).get("perils", {}) else None


def is_in_premium(manifest: dict[str, Any], year: int) -> bool:
    """A loss-ratio tariff multiplies premiums, so those of a later year already hold it."""
    return bool(manifest["target"] == "loss_ratio" and manifest["year"] < year)


def years_in(review_folder: Path) -> list[int]:
    return sorted(int(path.name) for path in review_folder.glob("[12][0-9][0-9][0-9]"))


def read_manifest(version: Path) -> dict[str, Any]:
    manifest = read_json(version / "manifest.json")
    if not isinstance(manifest, dict) or not {"format_version", "identity", "files", "factors"} <= set(manifest):
        raise InputError(f"{version / 'manifest.json'} is missing or damaged. Restore the folder from a copy.")
    if manifest["format_version"] > PERILS_FORMAT_VERSION:
        raise InputError(
            f"{version} has format {manifest['format_version']}, from a later release. Upgrade to read it."
        )
    if not all(map(is_file_name, manifest.get("perils", {}))):
        raise InputError(f"{version / 'manifest.json'} names a peril that is no folder. Restore it from a copy.")
    return manifest


def manifest_checksum(manifest: dict[str, Any]) -> str:
    """The manifest holds the bands and groups, so it is checked too."""
    return digest({key: value for key, value in manifest.items() if key != "checksum"})


def damage(version: Path, only: str | None = None) -> list[str]:
    """What differs from the manifest's checksums: of all files, or of one and the manifest itself."""
    manifest = read_manifest(version)
    found = [] if manifest.get("checksum") == manifest_checksum(manifest) else ["manifest.json has been changed"]
    for name, expected in manifest["files"].items():
        if only in (None, name):
            if not (version / name).is_file():
                found.append(f"{name} is missing")
            elif checksum(version / name) != expected:
                found.append(f"{name} has been changed")
    return found
