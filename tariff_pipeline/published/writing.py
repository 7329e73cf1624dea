"""Add a version. It appears whole or not at all, and `latest.json` points to it only afterwards."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_models.tariff import MOST_COMBINATIONS, Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.consumers import Consumers, rating_sql
from tariff_pipeline.published.layout import damage, manifest_checksum, read_manifest, versions_in
from tariff_pipeline.storage.files import checksum, digest, plain, put_in_place, write_json
from tariff_pipeline.storage.parquet import write_table
from tariff_pipeline.versions import FORMAT_VERSION, PERILS_FORMAT_VERSION


@dataclass(frozen=True)
class Single:
    """A tariff without perils, or that of one peril, before it has a version."""

    tariff: Tariff
    portfolio: pd.DataFrame
    manifest: dict[str, Any]

    @property
    def notes(self) -> list[str]:
        if self.tariff.combinations <= MOST_COMBINATIONS:
            return []
        return [
            f"rates.parquet is left out: it would have over {MOST_COMBINATIONS:,} rows. terms.parquet gives every rate."
        ]

    @cached_property
    def identity(self) -> str:
        inputs = sorted((file["table"], file["sha256"]) for file in self.manifest["inputs"])
        terms, manifest = self.tariff.terms().to_numpy().tolist(), self.manifest
        return digest([inputs, manifest["target"], manifest["factors"], terms, bool(manifest["approval"])])

    @cached_property
    def consumers(self) -> Consumers:
        return Consumers(self.tariff, plain(self.manifest))

    def write(self, folder: Path, version: str, scratch: Path) -> None:
        origin, listing = _origin(self.manifest), []
        write_table(folder / "terms.parquet", self.tariff.terms(), origin)
        write_table(folder / "portfolio.parquet", self.portfolio, origin)
        if not self.notes:
            write_table(folder / "rates.parquet", self.tariff.rates(), origin)
        for name, table, frame in self.consumers.tables():
            write_table(folder / "tables" / name, frame, origin | {"kind": table.kind})
            listing.append({"file": f"tables/{name}", "kind": table.kind, "factors": table.factors})
        head = {"format_version": FORMAT_VERSION, "version": version, "identity": self.identity}
        manifest = head | self.consumers.manifest | {"notes": self.notes, "tables": listing}
        _seal(folder, manifest, {"": self.consumers}, scratch)


@dataclass(frozen=True)
class Perils:
    """It has no terms.parquet of its own, so that a reader of format 1 fails and does not misprice."""

    perils: dict[str, Single]
    portfolio: pd.DataFrame
    manifest: dict[str, Any]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for own in self.perils.values() for note in own.notes))

    @cached_property
    def identity(self) -> str:
        perils = {name: [own.identity, self.manifest["perils"][name]["cover"]] for name, own in self.perils.items()}
        return digest([perils, self.manifest["fixed_expense"]])

    def write(self, folder: Path, version: str, scratch: Path) -> None:
        origin = _origin(self.manifest)
        for name, own in self.perils.items():
            own.write(folder / "perils" / name, version, scratch)
        write_table(folder / "portfolio.parquet", self.portfolio, origin)
        expense = {"file": "tables/fixed_expense.parquet", "kind": "interaction", "factors": []}
        write_table(folder / str(expense["file"]), pd.DataFrame({"value": [self.manifest["fixed_expense"]]}), origin)
        head = {"format_version": PERILS_FORMAT_VERSION, "version": version, "identity": self.identity}
        manifest = plain(head | self.manifest | {"notes": self.notes, "tables": [expense]})
        _seal(folder, manifest, {name: own.consumers for name, own in self.perils.items()}, scratch)


def publish_version(folder: Path, proposed: Single | Perils, scratch: Path) -> tuple[Path, bool]:
    """The version's folder, and whether it is new. The caller holds the lock on publishing."""
    # The newest version may be one that a crash kept from being named in latest.json.
    newest = versions_in(folder)[-1:]
    if is_new := not (newest and _holds(newest[0], proposed.identity)):
        version = folder / f"v{int(newest[0].name[1:]) + 1 if newest else 1:04d}"
        proposed.write(scratch / "version", version.name, scratch)
        put_in_place(scratch / "version", version)
    else:
        version = newest[0]
    write_json(folder / "latest.json", {"version": version.name}, scratch)
    return version, is_new


def _origin(manifest: dict[str, Any]) -> dict[str, Any]:
    """No run or hash is in the files' metadata, so the same tariff is the same bytes."""
    return {"review": manifest["name"], "year": manifest["year"], "step": "tariff", "target": manifest["target"]}


def _seal(folder: Path, manifest: dict[str, Any], parts: dict[str, Consumers], scratch: Path) -> None:
    (folder / "rate.sql").write_text(rating_sql(manifest, parts), encoding="utf-8", newline="\n")
    files = {p.relative_to(folder).as_posix(): checksum(p) for p in sorted(folder.rglob("*")) if p.is_file()}
    manifest = plain(manifest | {"files": files})
    write_json(folder / "manifest.json", manifest | {"checksum": manifest_checksum(manifest)}, scratch)


def _holds(version: Path, identity: str) -> bool:
    try:
        manifest = read_manifest(version)
        # A version from before there was rate.sql cannot be given one, so it is followed by one that has it.
        return bool(manifest["identity"] == identity and "rate.sql" in manifest["files"]) and not damage(version)
    except InputError:
        return False
