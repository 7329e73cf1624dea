"""The steps of one review year, and what they take from the previous tariff and from side files."""

from collections.abc import Mapping
from pathlib import Path

from tariff_pipeline.engine.graph import Graph
from tariff_pipeline.engine.records import Record, YearFolder
from tariff_pipeline.errors import InputError
from tariff_pipeline.manual.of_review import manual_version
from tariff_pipeline.published.layout import is_in_premium, kept_bands, peril_folder, previous_version, read_manifest
from tariff_pipeline.reading.sources import SourceFile, describe_side_files, side_file_path
from tariff_pipeline.review import Review
from tariff_pipeline.review.section import header_key
from tariff_pipeline.steps.outline import ReviewStep, steps_of
from tariff_pipeline.storage.files import checksum

Bands = Mapping[str, list[float] | dict[str, list[float]]]  # By factor, the bounds to keep, or a manual's `steps`.
Scales = dict[str, dict[str, float]]  # The multiplier of each level, by factor.


class ReviewGraph(Graph[ReviewStep]):
    """A step keeps what it took from outside as its record's `content`, and runs again if that changes."""

    def __init__(self, review: Review, out: Path, year: int, steps: Mapping[str, ReviewStep] | None = None) -> None:
        choices = review.selection.choices
        self._choices_file = side_file_path(review, choices, year) if choices else None
        user_files = [self._choices_file] if self._choices_file else []
        super().__init__(steps or steps_of(review), YearFolder(out, review.name, year, user_files))
        self.review = review
        self.year = year

    def content_is_current(self, record: Record) -> bool:
        step = self.steps[record.step]
        match step.local_name:
            case "policies":
                return bool(record.content == self.previous_bands())
            case "sums":
                return bool(record.content == self.rerated_by(step.peril))
            case "development" | "trend":
                return bool(record.content == self.side_files(record.step))
            case "adequacy":
                return bool(record.content == self.scales_in_premium(step.peril))
            case "manual" | "in_force":
                return bool(record.content == self.previous_identity(step.peril))
            case "transition" | "selection":
                return bool(record.content == self.selected_from(step.peril))
        return True

    def previous(self, peril: str = "") -> Path | None:
        """The folder of the published version that changes are measured from, or of one peril in it."""
        version = previous_version(self.review, self.folder)
        if not version and self.review.manual:
            version = manual_version(self.review, self.folder)
        return peril_folder(version, peril) if version and peril else version

    def previous_identity(self, peril: str = "") -> str | None:
        """A hash of the previous tariff: of the peril's part where it has one, and else of the whole."""
        previous = self.previous(peril) or self.previous()
        return read_manifest(previous)["identity"] if previous else None

    def selected_from(self, peril: str = "") -> list[str | None]:
        """The hashes of the previous tariff and of the file in `selection.choices`."""
        try:
            choices = checksum(self._choices_file) if self._choices_file else None
        except OSError as error:
            raise InputError(
                f"{self.review.place('selection', 'choices')}: {self._choices_file} cannot be read: {error.strerror}. "
                "Paths are relative to the review file."
            ) from None
        return [self.previous_identity(peril), choices]

    def rerated_by(self, peril: str = "") -> str | None:
        """The identity of the previous tariff, if the premium is rerated by it."""
        is_rerated = self.review.of_peril(peril).adjustments.on_level == "rerate"
        return self.previous_identity(peril) if is_rerated else None

    def side_files(self, step: str) -> list[SourceFile]:
        """The triangles or the price index that a step reads. They bypass `source`, so no row is read anew."""
        review, name = self.review.of_peril(self.steps[step].peril), self.steps[step].local_name
        return describe_side_files(review, self.year, "triangle" if name == "development" else "index")

    def previous_bands(self) -> Mapping[str, Bands] | None:
        """The bounds that `bands: auto` keeps from the previous tariff, by peril. The whole book's have no name."""
        if not self.review.auto_banded:
            return None
        previous = previous_version(self.review, self.folder)
        if not previous and self.review.manual:
            previous = manual_version(self.review, self.folder, is_matched=False)
        if not previous:
            return None
        manifest = read_manifest(previous)
        if "manual" in manifest:
            return {"": self._steps_of_manual(previous)}
        return kept_bands(manifest, self.review)

    def _steps_of_manual(self, version: Path) -> Bands:
        """The bounds that any part of a manual has on the column of each factor with `bands: auto`."""
        parts = [version, *(version / "perils" / peril for peril in read_manifest(version).get("perils", {}))]
        steps: dict[str, set[float]] = {}
        for factor in (factor for part in parts for factor in read_manifest(part)["factors"]):
            steps.setdefault(header_key(factor["coding"]["column"]), set()).update(factor["coding"]["bands"])
        columns = {factor: header_key(self.review.column_of(factor)) for factor in self.review.auto_banded}
        return {factor: {"steps": sorted(steps.get(column, ()))} for factor, column in columns.items()}

    def scales_in_premium(self, peril: str = "") -> Scales | None:
        """The fixed scales of the previous loss-ratio tariff, which this year's premiums already hold."""
        scaled = [name for name, factor in self.review.factors.items() if factor.fixed]
        if peril or not scaled or not (previous := self.previous()):
            return None
        manifest = read_manifest(previous)
        if not is_in_premium(manifest, self.year):
            return None
        factors = manifest["review"]["factors"]
        return {name: factors[name]["fixed"] for name in scaled if factors.get(name, {}).get("fixed")} or None
