"""A published tariff, opened from its folder alone."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_models.algebra import apart_from_expense
from tariff_models.arrays import Floats
from tariff_models.factors import Factor
from tariff_models.tariff import Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.coding import derivation_of, spec_of
from tariff_pipeline.published.layout import damage, read_manifest, version_folder
from tariff_pipeline.reading.values.derived import Derivation
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.storage.parquet import read_table


@dataclass(frozen=True)
class Version:
    folder: Path
    manifest: dict[str, Any]

    @property
    def target(self) -> str:
        return str(self.manifest["target"])

    @property
    def label(self) -> str:
        return " ".join(str(self.manifest[key]) for key in ("name", "year", "version", "peril") if key in self.manifest)

    @property
    def codings(self) -> dict[str, dict[str, Any]]:
        """How each factor's level comes from a policy's column."""
        return {factor["name"]: factor["coding"] for factor in self.manifest["factors"]}

    @property
    def derivation(self) -> Derivation:
        return derivation_of(self.manifest)

    def cover(self, part: str) -> dict[str, Any] | None:
        """Which policies have a peril; None where all have."""
        return self.manifest["perils"][part]["cover"] if part else None


@dataclass(frozen=True)
class PublishedTariff(Version):
    """A tariff without perils, or that of one peril."""

    tariff: Tariff

    @property
    def parts(self) -> dict[str, "PublishedTariff"]:
        return {"": self}

    @property
    def added_to_parts(self) -> float:
        return 0.0

    @cached_property
    def _apart(self) -> tuple[Tariff, float]:
        loadings = self.manifest["review"]["selection"]["loadings"]
        return apart_from_expense(
            self.tariff, loadings["fixed_expense"] / (1 - loadings["expenses"] - loadings["profit"])
        )

    @property
    def before_expense(self) -> Tariff:
        """The tariff whose base rate and relativities are shown everywhere. The fixed expense is added to it."""
        return self._apart[0]

    @property
    def fixed_expense(self) -> float:
        """With its loadings."""
        return self._apart[1]

    @property
    def idle(self) -> list[str]:
        """The factors that change no rate."""
        tables = [t for t in self.tariff.tables if t.values.min() < t.values.max()]
        return [name for name in self.tariff.names if not any(name in t.factors for t in tables)]

    def portfolio(self) -> tuple[pd.DataFrame, Floats]:
        """The levels and the weight of the latest year's cells."""
        require_intact(self.folder, "portfolio.parquet")
        levels = read_table(self.folder / "portfolio.parquet", self.tariff.names)[0]
        return levels, levels.pop("weight").to_numpy()

    def spec(self, name: str) -> FactorSpec:
        return spec_of(self.codings[name])

    def rates_of_levels(self, levels: pd.DataFrame) -> Floats:
        """For rows that are already banded and grouped, in any spelling; NaN where a level is unknown."""
        respelled = {}
        for name in self.codings:
            known, key = self.spec(name).spellings(self.tariff.factor(name).levels), self.spec(name).key
            column = levels[name].astype("category")
            respelled[name] = column.map({level: known.get(key(level), level) for level in column.cat.categories})
        return self.tariff.predict(pd.DataFrame(respelled), unseen="null").to_numpy()


@dataclass(frozen=True)
class PublishedPerils(Version):
    """A rate is the sum of the perils that a policy has, and the fixed expense with its loadings."""

    perils: dict[str, PublishedTariff]

    @property
    def parts(self) -> dict[str, PublishedTariff]:
        return self.perils

    @property
    def fixed_expense(self) -> float:
        return float(self.manifest["fixed_expense"])

    @property
    def added_to_parts(self) -> float:
        return self.fixed_expense


Published = PublishedTariff | PublishedPerils


def load_tariff(folder: str | os.PathLike[str]) -> Published:
    """Open a version, or the latest one under a `tariff` folder or a year's folder."""
    version = version_folder(folder)
    manifest = read_manifest(version)
    if "perils" not in manifest:
        return _load_single(version)
    derivation_of(manifest)
    for peril in manifest["perils"]:  # Or a peril of another version could stand in.
        require_intact(version, f"perils/{peril}/manifest.json")
    return PublishedPerils(version, manifest, {p: _load_single(version / "perils" / p) for p in manifest["perils"]})


def _load_single(version: Path) -> PublishedTariff:
    require_intact(version, "terms.parquet")
    manifest = read_manifest(version)
    derivation_of(manifest)  # Refuses an expression that reads more than its row.
    factors = [
        Factor(f["name"], tuple(f["levels"]), f["ordered"], f["base"], within=f.get("within"))
        for f in manifest["factors"]
    ]
    return PublishedTariff(version, manifest, Tariff.from_terms(read_table(version / "terms.parquet")[0], factors))


def require_intact(version: Path, file: str) -> None:
    if faults := damage(version, only=file):
        raise InputError(f"{version} is not as it was published: {'; '.join(faults)}. Restore it from a copy.")
