"""A published tariff, opened from its folder alone."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from tariff_models.algebra import split_fixed_expense
from tariff_models.arrays import Floats
from tariff_models.factors import Factor
from tariff_models.minimum import with_minimum
from tariff_models.tariff import Tariff
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.coding import PublishedSpec, derivation_of, spec_of
from tariff_pipeline.published.layout import checksum_faults, formula_file, read_manifest, version_folder
from tariff_pipeline.published.manifest import Cover, FactorCoding, Manifest
from tariff_pipeline.reading.values.derived import Derivation
from tariff_pipeline.storage.parquet import read_table


@dataclass(frozen=True)
class Version:
    """What all published tariffs have: a folder and a manifest."""

    folder: Path
    manifest: Manifest

    @property
    def target(self) -> str:
        """What a rate estimates, such as `pure_premium`."""
        return self.manifest["target"]

    @property
    def label(self) -> str:
        """The name, year, version and any peril, as in `motor 2024 v0001`. A manual's `v0001` is left out."""
        keys = ["name", "year", "version", "peril"]
        if self.is_manual:
            keys = ["name", "peril"] if self.manifest["version"] == "v0001" else ["name", "version", "peril"]
        return " ".join(str(self.manifest.get(key)) for key in keys if key in self.manifest)

    @property
    def is_manual(self) -> bool:
        """Whether it was imported from a rate manual, and so has no experience and no portfolio."""
        return "manual" in self.manifest

    @property
    def gives_premiums(self) -> bool:
        """Whether a rate is a premium for a year of cover: a manual's, or one with loadings or at a chosen level."""
        if self.is_manual or ("transition" in self.manifest and self.manifest["transition"]["gives_premiums"]):
            return self.target == "pure_premium"
        review = self.manifest["review"]
        selections = [review["selection"], *(peril["selection"] for peril in review.get("perils", {}).values())]
        return self.target == "pure_premium" and any(any(of_one["loadings"].values()) for of_one in selections)

    @property
    def minimum_rate(self) -> float:
        """The least rate of a whole policy, with its loadings and the fixed expense; 0 where there is none."""
        return float(self.manifest.get("minimum_rate", 0.0))

    @property
    def codings(self) -> dict[str, FactorCoding]:
        """How each factor's level comes from a policy's column."""
        return {factor["name"]: factor["coding"] for factor in self.manifest["factors"]}

    @property
    def derivation(self) -> Derivation:
        """The SQL expressions that give derived columns and covers."""
        return derivation_of(self.manifest)

    def cover(self, part: str) -> Cover | None:
        """Return which policies have the peril named `part`; None where all have."""
        return self.manifest["perils"][part]["cover"] if part else None


@dataclass(frozen=True)
class PublishedTariff(Version):
    """A published tariff without perils, or that of one peril, as `load_tariff` returns it.

    Attributes
    ----------
    folder : Path
        The version's folder.
    manifest : dict
        The content of `manifest.json`, whose keys `tariff_pipeline.published.manifest.Manifest` describes.
    tariff : tariff_models.Tariff
        The rates by level, with all loadings, the fixed expense and any minimum. To rate raw policies, use
        `rate_frame`. With a minimum its `tables` give the rate before it, and `terms()` is refused.
    """

    tariff: Tariff

    @property
    def parts(self) -> dict[str, "PublishedTariff"]:
        """The tariffs that add up to a rate: only this one, under an empty name."""
        return {"": self}

    @property
    def added_to_parts(self) -> float:
        """What is added to the sum of the parts: nothing, since `tariff` has any fixed expense."""
        return 0.0

    @property
    def before_minimum(self) -> Tariff:
        """The tariff with the fixed expense, and without the minimum rate."""
        return Tariff(self.tariff.factors, self.tariff.tables)

    @cached_property
    def _tariff_and_expense(self) -> tuple[Tariff, float]:
        loadings = self.manifest["review"]["selection"]["loadings"]
        loaded_expense = loadings["fixed_expense"] / (1 - loadings["expenses"] - loadings["profit"])
        return split_fixed_expense(self.before_minimum, loaded_expense)

    @property
    def before_expense(self) -> Tariff:
        """The tariff without fixed expense or minimum. Its base rate and relativities are those shown everywhere."""
        return self._tariff_and_expense[0]

    @property
    def fixed_expense(self) -> float:
        """The fixed expense with its loadings, which is added to `before_expense`."""
        return self._tariff_and_expense[1]

    @property
    def idle(self) -> list[str]:
        """The factors that change no rate."""
        varying = [table for table in self.tariff.tables if table.values.min() < table.values.max()]
        return [name for name in self.tariff.names if not any(name in table.factors for table in varying)]

    def portfolio(self) -> tuple[pd.DataFrame, Floats]:
        """Read the cells of the latest year of experience.

        Returns
        -------
        levels : DataFrame
            A row for each cell, and a column for each factor.
        weight : ndarray
            Each cell's weight for the target, such as its exposure.
        """
        if self.is_manual:
            return pd.DataFrame(columns=list(self.tariff.names), dtype="str"), np.zeros(0)
        require_intact(self.folder, "portfolio.parquet")
        levels = read_table(self.folder / "portfolio.parquet", self.tariff.names)[0]
        weight = levels.pop("weight").to_numpy()
        return levels, weight

    def spec(self, name: str) -> PublishedSpec:
        """Return the column, bands and groups of the factor `name`, as a review gives them."""
        return spec_of(self.codings[name])

    def rates_of_levels(self, levels: pd.DataFrame) -> Floats:
        """Rate rows that are already banded and grouped.

        Parameters
        ----------
        levels : DataFrame
            A column of levels for each factor. Spacing, width and, unless the factor heeds it, case do not matter.

        Returns
        -------
        ndarray
            Each row's rate, which is at least the minimum; NaN where a level is unknown.
        """
        respelled = {}
        for name in self.codings:
            column = levels[name].astype("category")
            respelled[name] = column.map(tariff_spellings(self, name, column.cat.categories))
        return self.tariff.predict(pd.DataFrame(respelled), unseen="null").to_numpy()


@dataclass(frozen=True)
class PublishedPerils(Version):
    """A published tariff with perils, as `load_tariff` returns it.

    A rate is the sum of the perils that a policy has, and the fixed expense with its loadings; or `minimum_rate`, if
    that is more.

    Attributes
    ----------
    folder : Path
        The version's folder.
    manifest : dict
        The content of `manifest.json`, whose keys `tariff_pipeline.published.manifest.Manifest` describes.
    perils : dict of str to PublishedTariff
        Each peril's tariff, without a fixed expense or a minimum.
    """

    perils: dict[str, PublishedTariff]

    @property
    def parts(self) -> dict[str, PublishedTariff]:
        """The tariffs that add up to a rate: the perils."""
        return self.perils

    @property
    def fixed_expense(self) -> float:
        """The fixed expense with its loadings."""
        return float(self.manifest["fixed_expense"])

    @property
    def added_to_parts(self) -> float:
        """What is added to the sum of the parts: the fixed expense."""
        return self.fixed_expense


Published = PublishedTariff | PublishedPerils


def load_tariff(folder: str | os.PathLike[str]) -> Published:
    """Open a published tariff, and check it against its checksums.

    Parameters
    ----------
    folder : str or path
        A version's folder, such as `output/motor/2024/tariff/v0001`. For a `tariff` folder, a year's folder or a
        copy, the latest version under it is opened. It may be the URL of an object store.

    Returns
    -------
    PublishedTariff or PublishedPerils
        The second where the review had perils.

    Raises
    ------
    InputError
        If there is no tariff, if it was changed after publishing, or if its format is from a later release.

    Examples
    --------
    >>> from tariff_pipeline import load_tariff
    >>> published = load_tariff("tests/fixtures/format_1")
    >>> published.label, published.target
    ('fixture 2024 v0001', 'pure_premium')
    >>> published.tariff.factor("driver_age").levels
    ('<30', '30+')
    >>> list(load_tariff("tests/fixtures/format_2").perils)
    ['fire', 'theft']
    """
    version = version_folder(folder)
    manifest = read_manifest(version)
    if "perils" not in manifest:
        return _load_single(version)
    derivation_of(manifest)  # Refuses an expression that reads more than its row.
    perils = {}
    for peril in manifest["perils"]:
        of_peril = formula_file(manifest, f"perils/{peril}")
        require_intact(version, f"{of_peril}/manifest.json")  # Or a peril of another version could stand in.
        perils[peril] = _load_single(version / of_peril)
    return PublishedPerils(version, manifest, perils)


def _load_single(version: Path) -> PublishedTariff:
    manifest = read_manifest(version)
    terms_file = formula_file(manifest, "terms.parquet")
    require_intact(version, terms_file)
    derivation_of(manifest)  # Refuses an expression that reads more than its row.
    factors = [
        Factor(factor["name"], tuple(factor["levels"]), factor["ordered"], factor["base"], within=factor.get("within"))
        for factor in manifest["factors"]
    ]
    formula = Tariff.from_terms(read_table(version / terms_file)[0], factors)
    return PublishedTariff(version, manifest, with_minimum(formula, manifest.get("minimum_rate", 0.0)))


def tariff_spellings(published: PublishedTariff, name: str, levels: Iterable[str]) -> dict[str, str]:
    """How a tariff spells each of some levels of a factor. A level that it lacks keeps its spelling."""
    spec = published.spec(name)
    spellings = spec.spellings(published.tariff.factor(name).levels)
    return {level: spellings.get(spec.key(level)) or spec.unlisted(level) for level in levels}


def require_intact(version: Path, file: str) -> None:
    """Raise InputError if that file of a version, or its manifest, has changed since it was published."""
    if faults := checksum_faults(version, only=file):
        raise InputError(f"{version} is not as it was published: {'; '.join(faults)}. Restore it from a copy.")
