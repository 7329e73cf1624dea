"""Add a version. It appears whole or not at all, and `latest.json` points to it only afterwards."""

from pathlib import Path
from typing import Any

import pandas as pd

from tariff_models.tariff import MOST_COMBINATIONS, Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.consumers import Consumers
from tariff_pipeline.published.layout import damage, manifest_checksum, read_manifest, versions_in
from tariff_pipeline.storage.files import checksum, digest, plain, put_in_place, write_json
from tariff_pipeline.storage.parquet import write_table
from tariff_pipeline.versions import FORMAT_VERSION


def publish_version(
    folder: Path, tariff: Tariff, portfolio: pd.DataFrame, manifest: dict[str, Any], scratch: Path
) -> tuple[Path, bool, list[str]]:
    """The version's folder, whether it is new, and notes. The caller holds the lock on publishing."""
    terms, notes = tariff.terms(), []
    if tariff.combinations > MOST_COMBINATIONS:
        notes.append(
            f"rates.parquet is left out: it would have over {MOST_COMBINATIONS:,} rows. terms.parquet gives every rate."
        )
    inputs = sorted((file["table"], file["sha256"]) for file in manifest["inputs"])
    identity = digest(
        [
            inputs,
            manifest["target"],
            manifest["factors"],
            terms.to_numpy().tolist(),
            bool(manifest["approval"]),
        ]
    )

    # The newest version may be one that a crash kept from being named in latest.json.
    newest = versions_in(folder)[-1:]
    if is_new := not (newest and _holds(newest[0], identity)):
        version = folder / f"v{int(newest[0].name[1:]) + 1 if newest else 1:04d}"
        draft = scratch / "version"
        # No run or hash is in these files' metadata, so the same tariff is the same bytes.
        origin = {
            "review": manifest["name"],
            "year": manifest["year"],
            "step": "tariff",
            "target": manifest["target"],
        }
        for name, frame in {
            "terms": terms,
            "portfolio": portfolio,
            **({} if notes else {"rates": tariff.rates()}),
        }.items():
            write_table(draft / f"{name}.parquet", frame, origin)
        manifest, listing = plain(manifest), []
        consumers = Consumers(tariff, manifest)
        for name, table, frame in consumers.tables():
            write_table(draft / "tables" / name, frame, origin | {"kind": table.kind})
            listing.append({"file": f"tables/{name}", "kind": table.kind, "factors": table.factors})
        (draft / "rate.sql").write_text(consumers.sql(), encoding="utf-8", newline="\n")
        files = {p.relative_to(draft).as_posix(): checksum(p) for p in sorted(draft.rglob("*")) if p.is_file()}
        head = {"format_version": FORMAT_VERSION, "version": version.name, "identity": identity}
        manifest = plain(head | manifest | {"notes": notes, "tables": listing, "files": files})
        write_json(draft / "manifest.json", manifest | {"checksum": manifest_checksum(manifest)}, scratch)
        put_in_place(draft, version)
    else:
        version = newest[0]
    write_json(folder / "latest.json", {"version": version.name}, scratch)
    return version, is_new, notes


def _holds(version: Path, identity: str) -> bool:
    try:
        manifest = read_manifest(version)
        # A version from before there was rate.sql cannot be given one, so it is followed by one that has it.
        return bool(manifest["identity"] == identity and "rate.sql" in manifest["files"]) and not damage(version)
    except InputError:
        return False
