"""Where published versions are, and whether they are as they were published."""

import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

from tariff_pipeline.engine.records import YearFolder
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.manifest import Manifest, ManifestBody
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import checksum, digest, is_file_name, read_json
from tariff_pipeline.urls import is_url
from tariff_pipeline.versions import MINIMUM_FORMAT_VERSION

if TYPE_CHECKING:
    from tariff_pipeline.storage.stores import Store

VERSION = re.compile(r"v\d{4,}")
ESSENTIAL_KEYS = {"format_version", "identity", "files", "factors"}

_DOWNLOADS: list[tempfile.TemporaryDirectory[str]] = []  # A tariff reads some files late, so they last until exit.


def version_folder(path: str | os.PathLike[str]) -> Path:
    """Return the folder of a version: the one given, or the latest under a `tariff` folder, a year's or a copy."""
    if is_url(path):
        return _download_version(os.fspath(path))
    folder = Path(path)
    if (folder / "manifest.json").is_file():
        return folder
    for parent in (folder, folder / "tariff"):
        if version := _version_named_by(read_json(parent / "latest.json")):
            return parent / version
    raise InputError(f"{folder} holds no published tariff. Give a folder such as output/NAME/YEAR/tariff.")


def _version_named_by(pointer: object) -> str | None:
    """Return the folder that a `latest.json` names: `v0001` or, at the top of a copy, `2024/v0001`."""
    version = str(pointer.get("version")) if isinstance(pointer, dict) else ""
    return version if re.fullmatch(rf"(\d{{4}}/)?{VERSION.pattern}", version) else None


def _download_version(url: str) -> Path:
    """Download the version at a URL, or the latest one under it, into a temporary folder."""
    from tariff_pipeline.storage.stores import Store  # Arrow is slow to import.

    store = Store(url)
    folder = "" if store.read_json("manifest.json") else _latest_in_store(store)
    scratch = tempfile.TemporaryDirectory(prefix="tariff-")
    _DOWNLOADS.append(scratch)
    version_name = (folder or store.place).rpartition("/")[2]
    version = Path(scratch.name, version_name)
    for name in store.listing(folder):
        store.download(name, version / name.removeprefix(folder).lstrip("/"))
    return version


def _latest_in_store(store: "Store") -> str:
    for parent in ("", "tariff/"):
        if version := _version_named_by(store.read_json(f"{parent}latest.json")):
            return parent + version
    raise InputError(f"{store.place} holds no published tariff. Give the URL of `publish.copy_to`.")


def versions_in(folder: Path) -> list[Path]:
    """List the versions in a `tariff` folder, oldest first."""
    versions = [path for path in folder.glob("v*") if VERSION.fullmatch(path.name)]
    return sorted(versions, key=version_number)


def version_number(version: Path) -> int:
    return int(version.name.removeprefix("v"))


def years_in(review_folder: Path) -> list[int]:
    """List the years that have a folder in a review's output, in order."""
    return sorted(int(path.name) for path in review_folder.glob("[12][0-9][0-9][0-9]"))


def previous_version(review: Review, folder: YearFolder) -> Path | None:
    """Find the version that changes are measured from.

    It is the one that the review names, or else the latest of the nearest earlier year.
    """
    if review.publish.previous:
        named = review.file.parent / review.publish.previous
        try:
            if named.resolve() in (folder.path.resolve(), (folder.path / "tariff").resolve()):
                raise InputError("Each run would be measured from the last. Name one version, as in tariff/v0001.")
            return version_folder(named)
        except InputError as error:
            raise InputError(f"{review.place('publish', 'previous')}: {error}") from None
    for year in reversed(years_in(folder.path.parent)):
        tariff_folder = folder.path.with_name(str(year)) / "tariff"
        if year < folder.year and (tariff_folder / "latest.json").is_file():
            return version_folder(tariff_folder)
    return None


def peril_folder(version: Path, peril: str) -> Path | None:
    """Return the folder of a peril's tariff, if the version has that peril."""
    manifest = read_manifest(version)
    return version / formula_file(manifest, f"perils/{peril}") if peril in manifest.get("perils", {}) else None


def formula_file(manifest: ManifestBody, name: str) -> str:
    """Return where a version keeps `terms.parquet`, `tables/...` or `perils/...`.

    They do not hold a minimum rate. So with one they are elsewhere, and a program that knows of none fails.
    """
    return f"before_minimum/{name}" if manifest.get("minimum_rate") else name


def kept_bands(manifest: ManifestBody, review: Review) -> dict[str, dict[str, list[float]]]:
    """Return a tariff's bounds for a review's factors with `bands: auto`, by peril. The whole book's have no name."""
    codings = {"": manifest.get("auto_bands", {})}
    codings |= {name: peril.get("auto_bands", {}) for name, peril in manifest.get("perils", {}).items()}
    return {
        peril: {
            factor: coding[factor]["bands"]
            for factor in review.auto_banded
            if factor in coding and coding[factor]["column"] == review.column_of(factor)
        }
        for peril, coding in codings.items()
    }


def is_in_premium(manifest: Manifest, year: int) -> bool:
    """Say whether the tariff is already in that year's premiums, as a loss-ratio tariff of an earlier year is."""
    return manifest["target"] == "loss_ratio" and manifest["year"] < year


def read_manifest(version: Path) -> Manifest:
    """Read a version's manifest, and refuse one that is damaged or of a later format. No checksum is tested."""
    manifest = read_json(version / "manifest.json")
    if not isinstance(manifest, dict) or not ESSENTIAL_KEYS.issubset(manifest):
        raise InputError(f"{version / 'manifest.json'} is missing or damaged. Restore the folder from a copy.")
    if manifest["format_version"] > MINIMUM_FORMAT_VERSION:
        raise InputError(
            f"{version} has format {manifest['format_version']}, from a later release. Upgrade to read it."
        )
    if not all(map(is_file_name, manifest.get("perils", {}))):
        raise InputError(f"{version / 'manifest.json'} names a peril that is no folder. Restore it from a copy.")
    return cast(Manifest, manifest)


def manifest_checksum(manifest: Mapping[str, object]) -> str:
    """Hash a manifest, which is checked like the tables because it holds the bands and groups."""
    return digest({key: value for key, value in manifest.items() if key != "checksum"})


def checksum_faults(version: Path, only: str | None = None) -> list[str]:
    """List what differs from the checksums: the manifest itself, and all its files or `only` one."""
    manifest = read_manifest(version)
    faults = []
    if manifest.get("checksum") != manifest_checksum(manifest):
        faults.append("manifest.json has been changed")
    for name, expected in manifest["files"].items():
        if only not in (None, name):
            continue
        if not (version / name).is_file():
            faults.append(f"{name} is missing")
        elif checksum(version / name) != expected:
            faults.append(f"{name} has been changed")
    return faults
