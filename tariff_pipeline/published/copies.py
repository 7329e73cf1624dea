"""Published versions in a second place: `<year>/vNNNN/`, with a `latest.json` for each year and one for all."""

import json
from collections.abc import Iterator
from pathlib import Path

from tariff_pipeline.errors import CheckError
from tariff_pipeline.published.layout import checksum_faults, manifest_checksum, read_manifest, versions_in
from tariff_pipeline.review import Review
from tariff_pipeline.storage.stores import Store
from tariff_pipeline.urls import is_url


def store_of(review: Review) -> Store:
    """Open the place that `publish.copy_to` names."""
    place = str(review.publish.copy_to)
    return Store(place if is_url(place) else str(review.file.parent / Path(place).expanduser()))


def copy_versions(store: Store, latest: Path) -> int:
    """Copy what the store lacks of the year of the version `latest`, and return the number of files."""
    written = 0
    for name, content in _pending_writes(store, latest):
        store.write(name, content.read_bytes() if isinstance(content, Path) else content)
        written += 1
    return written


def is_copied(store: Store, latest: Path) -> bool:
    """Say whether `copy_versions` would have nothing to do."""
    return next(_pending_writes(store, latest), None) is None


def _pending_writes(store: Store, latest: Path) -> Iterator[tuple[str, Path | bytes]]:
    """Yield the name and content of each file to write.

    The order keeps readers on a whole version: its files, its manifest, and then the pointers.
    """
    manifest = read_manifest(latest)
    name, year = manifest["name"], manifest["year"]
    newest_copy = store.read_json("latest.json")
    if newest_copy.get("name", name) != name:
        raise CheckError(
            f"{store.place} holds the tariffs of {newest_copy['name']!r}. Give `publish.copy_to` another place."
        )
    for version in versions_in(latest.parent):
        folder = f"{year}/{version.name}"
        for file in _files_to_copy(version, store, folder):
            yield f"{folder}/{file}", version / file
    pointers: dict[str, dict[str, str | int]] = {f"{year}/latest.json": {"version": latest.name}}
    if year >= newest_copy.get("year", year):  # A backfill does not take readers back to an earlier year.
        pointers["latest.json"] = {"version": f"{year}/{latest.name}", "name": name, "year": year}
    for file, pointer in pointers.items():
        if store.read_json(file) != pointer:
            yield file, (json.dumps(pointer, indent=2) + "\n").encode()


def _files_to_copy(version: Path, store: Store, folder: str) -> list[str]:
    """List the files of a version that its `folder` in the store needs, with the manifest last."""
    manifest = read_manifest(version)
    listing = store.listing(folder)
    copied_manifest = store.read_json(f"{folder}/manifest.json")
    if copied_manifest and copied_manifest.get("identity") != manifest["identity"]:
        raise CheckError(
            f"{store.place}/{folder} holds another tariff than {version}, and is never overwritten. "
            "Restore the output folder that it came from, or give `publish.copy_to` another place."
        )

    files = list(manifest["files"])
    if copied_manifest and copied_manifest.get("checksum") == manifest_checksum(copied_manifest):
        damaged = [
            file
            for file, checksum in copied_manifest["files"].items()
            if f"{folder}/{file}" not in listing or store.checksum(f"{folder}/{file}") != checksum
        ]
        if not damaged:
            return []  # The same tariff, whole, though perhaps from an output folder that was since made anew.
        if copied_manifest == manifest:
            files = damaged
    if faults := checksum_faults(version):
        raise CheckError(f"{version} is not copied, since {'; '.join(faults)}. Restore it.")
    return [*files, "manifest.json"]
