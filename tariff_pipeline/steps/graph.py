"""Whether each step's stored output is still current.

Nothing heavy is imported here, so that a run with nothing to do ends at once.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tariff_pipeline.engine.records import Record, YearFolder
from tariff_pipeline.errors import CheckError
from tariff_pipeline.published.layout import is_in_premium, peril_folder, previous_version, read_manifest
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest
from tariff_pipeline.versions import code_version
from tariff_pipeline.workflow.outline import Step, steps_of


class Graph:
    """The steps of one review year."""

    def __init__(self, review: Review, out: Path, year: int, steps: dict[str, Step] | None = None) -> None:
        self.review, self.year, self.steps = review, year, steps or steps_of(review)
        self.folder = YearFolder(out, review.name, year)

    def fingerprint(self, record: Record, inputs: dict[str, Record]) -> str:
        step = self.steps[record.step]
        upstream = [inputs[name].fingerprint for name in step.inputs]
        own = [record.override, record.content, record.left_out]
        return digest([code_version(), self.year, step.name, step.settings, upstream, own])

    def previous(self, peril: str = "") -> Path | None:
        """The published version that changes are measured from, or a peril's part of it."""
        version = previous_version(self.review, self.folder)
        return peril_folder(version, peril) if version and peril else version

    def inherited(self, name: str) -> Any:
        """What a step takes from the previous tariff.

        `policies` takes the bounds of `bands: auto`, `adequacy` and so the models the fixed scales that premiums
        already hold, and `selection` all of it, by its identity.
        """
        step, review = self.steps[name], self.review
        scaled = [factor for factor, spec in review.factors.items() if spec.fixed]
        wanted = {"policies": review.auto_banded, "adequacy": scaled, "selection": True}.get(step.local_name)
        if not (wanted and (previous := self.previous(step.peril) or self.previous())):
            return None
        manifest = read_manifest(previous)
        if step.local_name == "selection":
            return manifest["identity"]
        if step.local_name == "adequacy":
            given = manifest["review"]["factors"] if is_in_premium(manifest, self.year) and not step.peril else {}
            return {factor: given[factor]["fixed"] for factor in scaled if given.get(factor, {}).get("fixed")} or None
        bands = {}
        for peril, own in {"": manifest, **manifest.get("perils", {})}.items():
            found = own.get("auto_bands", {})
            kept = [n for n in review.auto_banded if n in found and found[n]["column"] == review.column_of(n)]
            bands[peril] = {factor: found[factor]["bands"] for factor in kept}
        return bands

    def current(self, distrust: Iterable[str] = ()) -> dict[str, Record]:
        """The records that come from today's review file and code, through an unbroken chain of inputs."""
        return {name: record for name, record in self.usable(distrust).items() if self.is_complete(record)}

    def is_complete(self, record: Record) -> bool:
        return record.own_settings == digest(self.steps[record.step].own_settings)

    def usable(self, distrust: Iterable[str] = (), only: Iterable[str] | None = None) -> dict[str, Record]:
        """Also the loaded tables that lack only a changed peril, since the other perils can still build on them."""
        stored, usable = self.folder.records(only), dict[str, Record]()
        for name, step in self.steps.items():
            record = None if name in distrust else stored.get(name)
            if not (
                record and set(step.inputs) <= set(usable) and record.fingerprint == self.fingerprint(record, usable)
            ):
                continue
            if step.local_name not in ("policies", "adequacy", "selection") or record.content == self.inherited(name):
                usable[name] = record
        return usable

    def inputs_of(self, name: str) -> dict[str, Record]:
        """A blocking check blocks only its own run, and Dagster does not notice a changed review file. This does."""
        current = self.usable(only=(upstream := self.upstream([name])))
        for earlier in upstream:
            if earlier not in current or (
                earlier in self.steps[name].inputs and not self.is_complete(current[earlier])
            ):
                raise CheckError(
                    f"`{name}` needs `{earlier}`, which is missing or was made from other inputs, settings or code. "
                    f"Outputs are never mixed: run `{earlier}` and what follows it."
                )
            if stop := current[earlier].stop:
                raise CheckError(stop.message)
        return {earlier: current[earlier] for earlier in upstream}

    def upstream(self, names: Iterable[str]) -> list[str]:
        """All that the steps depend on, in order."""
        wanted, found = set(names), set[str]()
        for name, step in reversed(self.steps.items()):
            if name in wanted | found:
                found |= set(step.inputs)
        return [name for name in self.steps if name in found]

    def downstream(self, names: Iterable[str]) -> list[str]:
        """The steps and all that depends on them, in order."""
        found = set(names)
        for name, step in self.steps.items():
            if found & set(step.inputs):
                found.add(name)
        return [name for name in self.steps if name in found]
