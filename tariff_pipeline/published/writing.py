"""Add a version. It appears whole or not at all, and `latest.json` points to it only afterwards."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from tariff_models.minimum import with_minimum
from tariff_models.tariff import MOST_COMBINATIONS, Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.cover_rows import policy_columns
from tariff_pipeline.published.layout import (
    checksum_faults,
    formula_file,
    manifest_checksum,
    read_manifest,
    version_number,
    versions_in,
)
from tariff_pipeline.published.level_codes import CodedTariff
from tariff_pipeline.published.manifest import ManifestBody, PlainTable
from tariff_pipeline.published.plain_tables import plain_tables
from tariff_pipeline.published.portable_sql import rating_sql, sql_derivation
from tariff_pipeline.storage.files import checksum, digest, json_safe, put_in_place, write_json
from tariff_pipeline.storage.parquet import write_table
from tariff_pipeline.versions import FORMAT_VERSION, MINIMUM_FORMAT_VERSION, PERILS_FORMAT_VERSION


@dataclass(frozen=True)
class ProposedTariff:
    """A tariff without perils, or that of one peril, before it has a version. Any minimum is in the manifest."""

    tariff: Tariff
    portfolio: pd.DataFrame
    manifest: ManifestBody
    prior: Tariff | None = None

    @property
    def lists_every_rate(self) -> bool:
        return self.tariff.combinations <= MOST_COMBINATIONS

    @property
    def notes(self) -> list[str]:
        return self.notes_on_tables + sql_derivation(self.manifest).notes

    @property
    def notes_on_tables(self) -> list[str]:
        if self.lists_every_rate:
            return []
        instead = "rate.sql" if self.manifest.get("minimum_rate") else "terms.parquet"
        return [
            f"rates.parquet is left out: it would have over {MOST_COMBINATIONS:,} rows. {instead} gives every rate."
        ]

    @cached_property
    def identity(self) -> str:
        """A hash of all that calls for a new version when it changes."""
        manifest = self.manifest
        inputs = sorted((file["table"], file["sha256"]) for file in manifest["inputs"])
        terms = self.tariff.terms().to_numpy().tolist()
        optional = _those_given(manifest, "effective", "minimum_rate")
        optional += [[choice["factor"], choice["level"], choice["reason"]] for choice in manifest.get("choices", [])]
        return digest([inputs, manifest["target"], manifest["factors"], terms, bool(manifest["approval"]), *optional])

    @cached_property
    def coded(self) -> CodedTariff:
        return CodedTariff(self.tariff, json_safe(self.manifest))

    def write(self, folder: Path, version: str, scratch: Path) -> None:
        origin = _origin(self.manifest)
        write_table(folder / formula_file(self.manifest, "terms.parquet"), self.tariff.terms(), origin)
        write_table(folder / "portfolio.parquet", self.portfolio, origin)
        if self.prior:
            write_table(folder / "prior.parquet", self.prior.terms(), origin)
        if self.lists_every_rate:
            charged = with_minimum(self.tariff, self.manifest.get("minimum_rate", 0.0))
            write_table(folder / "rates.parquet", charged.rates(), origin)
        tables = []
        for name, table, rows in plain_tables(self.coded):
            file = formula_file(self.manifest, f"tables/{name}")
            write_table(folder / file, rows, origin | {"kind": table.kind})
            tables.append(PlainTable(file=file, kind=table.kind, factors=list(table.factors)))
        _write_sql(folder, self.manifest, {"": self.coded})
        _write_manifest(folder, self, version, tables, scratch)


@dataclass(frozen=True)
class ProposedPerils:
    """A sum of perils, before it has a version.

    It has no terms.parquet, so that a reader of format 1 fails and does not misprice.
    """

    perils: dict[str, ProposedTariff]
    portfolio: pd.DataFrame
    manifest: ManifestBody

    @property
    def notes(self) -> list[str]:
        on_tables = dict.fromkeys(note for peril in self.perils.values() for note in peril.notes_on_tables)
        return [*on_tables, *sql_derivation(self.manifest).notes]

    @cached_property
    def identity(self) -> str:
        """A hash of all that calls for a new version when it changes."""
        perils = {name: [peril.identity, self.manifest["perils"][name]["cover"]] for name, peril in self.perils.items()}
        return digest([perils, self.manifest["fixed_expense"], *_those_given(self.manifest, "minimum_rate")])

    def write(self, folder: Path, version: str, scratch: Path) -> None:
        origin = _origin(self.manifest)
        for name, peril in self.perils.items():
            peril.write(folder / formula_file(self.manifest, f"perils/{name}"), version, scratch)
        write_table(folder / "portfolio.parquet", self.portfolio, origin)
        file = formula_file(self.manifest, "tables/fixed_expense.parquet")
        expense = PlainTable(file=file, kind="interaction", factors=[])
        write_table(folder / file, pd.DataFrame({"value": [self.manifest["fixed_expense"]]}), origin)
        _write_sql(folder, self.manifest, {name: peril.coded for name, peril in self.perils.items()})
        _write_manifest(folder, self, version, [expense], scratch)


def publish_version(folder: Path, proposed: ProposedTariff | ProposedPerils, scratch: Path) -> tuple[Path, bool]:
    """Publish a tariff unless the newest version already holds it. Return the version's folder, and whether it is new.

    The caller holds the lock on publishing.
    """
    # The newest version may be one that a crash kept from being named in latest.json.
    versions = versions_in(folder)
    is_new = not (versions and _holds_tariff(versions[-1], proposed.identity))
    if is_new:
        number = version_number(versions[-1]) + 1 if versions else 1
        version = folder / f"v{number:04d}"
        proposed.write(scratch / "version", version.name, scratch)
        put_in_place(scratch / "version", version)
    else:
        version = versions[-1]
    write_json(folder / "latest.json", {"version": version.name}, scratch)
    return version, is_new


def _those_given(manifest: ManifestBody, *keys: str) -> list[object]:
    """List the values of some optional keys, so that a tariff without them keeps the identity that it always had."""
    return [value for key in keys if (value := manifest.get(key))]


def _origin(manifest: ManifestBody) -> dict[str, str | int]:
    """Return the files' metadata. It has no run or hash, so that the same tariff is the same bytes."""
    return {"review": manifest["name"], "year": manifest["year"], "step": "tariff", "target": manifest["target"]}


def _write_sql(folder: Path, manifest: ManifestBody, parts: dict[str, CodedTariff]) -> None:
    if sql_derivation(manifest).engines:
        (folder / "rate.sql").write_text(rating_sql(json_safe(manifest), parts), encoding="utf-8", newline="\n")


def _write_manifest(
    folder: Path, proposed: ProposedTariff | ProposedPerils, version: str, tables: list[PlainTable], scratch: Path
) -> None:
    """Complete the manifest and write it. This comes last, since it has the checksums of all other files."""
    format_version = PERILS_FORMAT_VERSION if isinstance(proposed, ProposedPerils) else FORMAT_VERSION
    if minimum := proposed.manifest.get("minimum_rate"):
        format_version = MINIMUM_FORMAT_VERSION
        write_table(
            folder / "minimum_rate.parquet", pd.DataFrame({"value": [float(minimum)]}), _origin(proposed.manifest)
        )
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    manifest = {
        "format_version": format_version,
        "version": version,
        "identity": proposed.identity,
        **proposed.manifest,
        "notes": proposed.notes,
        "sql_engines": sql_derivation(proposed.manifest).engines,
        "tables_before_minimum" if minimum else "tables": tables,
        "files": {path.relative_to(folder).as_posix(): checksum(path) for path in files},
    }
    write_json(folder / "manifest.json", manifest | {"checksum": manifest_checksum(manifest)}, scratch)


def _holds_tariff(version: Path, identity: str) -> bool:
    """Say whether a version is intact and has that identity."""
    try:
        manifest = read_manifest(version)
        # A version never changes. So one without rate.sql, or with an early one that may misprice, gets a successor.
        has_sound_sql = "sql_engines" in manifest or (
            "rate.sql" in manifest["files"] and not (sql_derivation(manifest).expressions or policy_columns(manifest))
        )
        return manifest["identity"] == identity and has_sound_sql and not checksum_faults(version)
    except InputError:
        return False
