"""Published versions in a second place: `<year>/vNNNN/`, with a `latest.json` for each year and one for all."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tariff_pipeline.errors import CheckError
from tariff_pipeline.published.layout import damage, read_manifest, versions_in
from tariff_pipeline.review import Review
from tariff_pipeline.storage.stores import Store
from tariff_pipeline.urls import is_url


def store_of(review: Review) -> Store:
    place = str(review.publish.copy_to)
    return Store(place if is_url(place) else str(review.file.parent / Path(place).expanduser()))


def copy_versions(store: Store, latest: Path) -> int:
    """Copy what is lacking of one year's versions. Returns the number of files."""
    written = 0
    for name, content in _lacking(store, latest):
        store.write(name, content.read_bytes() if isinstance(content, Path) else content)
        written += 1
    return written


def is_copied(store: Store, latest: Path) -> bool:
    return next(_lacking(store, latest), None) is None


def _lacking(store: Store, latest: Path) -> Iterator[tuple[str, Path | bytes]]:
    """In the order that keeps readers on a whole version: its files, its manifest, and then the pointers."""
    name, year = (read_manifest(latest)[key] for key in ("name", "year"))
    newest = store.read_json("latest.json")
    if newest.get("name", name) != name:
        raise CheckError(
            f"{store.place} holds the tariffs of {newest['name']!r}. Give `publish.copy_to` another place."
        )
    for version in versions_in(latest.parent):
        folder, manifest = f"{year}/{version.name}", read_manifest(version)
        there, theirs = store.listing(folder), store.read_json(f"{folder}/manifest.json")
        if theirs and theirs.get("identity") != manifest["identity"]:
            raise CheckError(
                f"{store.place}/{folder} holds another tariff than {version}, and is never overwritten. "
                "Restore the output folder that it came from, or give `publish.copy_to` another place."
            )
        sizes = {file: (version / file).stat().st_size for file in manifest["files"] if (version / file).is_file()}
        # The same tariff from an output folder that was since made anew has its own manifests.
        if theirs and theirs != manifest and all(f"{folder}/{file}" in there for file in theirs["files"]):
            continue
        files = [f for f in manifest["files"] if getattr(there.get(f"{folder}/{f}"), "size", -1) != sizes.get(f)]
        if files or theirs != manifest:
            if faults := damage(version):
                raise CheckError(f"{version} is not copied, since {'; '.join(faults)}. Restore it.")
            files = files if theirs == manifest else manifest["files"]
            yield from ((f"{folder}/{file}", version / file) for file in [*files, "manifest.json"])
    pointers: dict[str, dict[str, Any]] = {f"{year}/latest.json": {"version": latest.name}}
    if year >= newest.get("year", year):  # A backfill does not take readers back to an earlier year.
        pointers["latest.json"] = {"version": f"{year}/{latest.name}", "name": name, "year": year}
    for file, pointer in pointers.items():
        if store.read_json(file) != pointer:
            yield file, (json.dumps(pointer, indent=2) + "\n").encode()
