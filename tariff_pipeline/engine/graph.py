"""Whether each step's stored output is still current.

Nothing heavy is imported here, so that a run with nothing to do ends at once.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Generic, TypeVar

from tariff_pipeline.engine.records import Record, YearFolder
from tariff_pipeline.engine.step import Step
from tariff_pipeline.errors import CheckError
from tariff_pipeline.storage.files import digest
from tariff_pipeline.versions import code_version

StepType = TypeVar("StepType", bound=Step, covariant=True)


class Graph(Generic[StepType]):
    """Steps, each after its inputs, and the folder that holds their outputs."""

    def __init__(self, steps: Mapping[str, StepType], folder: YearFolder) -> None:
        self.steps = steps
        self.folder = folder

    def fingerprint(self, record: Record, inputs: Mapping[str, Record]) -> str:
        """Hash all that goes into a step's result."""
        step = self.steps[record.step]
        upstream = [inputs[name].fingerprint for name in step.inputs]
        of_this_run = [record.override, record.content, record.variant]
        return digest([code_version(), self.folder.year, step.name, step.settings, upstream, of_this_run])

    def content_is_current(self, record: Record) -> bool:
        """Whether what a step took from outside the graph is still the same. A subclass may know that it is not."""
        return True

    def current(self, distrust: Collection[str] = ()) -> dict[str, Record]:
        """The records that come from today's settings and code, through an unbroken chain of inputs."""
        return {name: record for name, record in self.usable(distrust).items() if self._has_todays_settings(record)}

    def usable(self, distrust: Collection[str] = (), only: Iterable[str] | None = None) -> dict[str, Record]:
        """The current records, and those whose unshared settings alone have changed: later steps still rest on them."""
        stored = self.folder.records(only)
        usable: dict[str, Record] = {}
        for name, step in self.steps.items():
            record = stored.get(name)
            if record is None or name in distrust or not set(step.inputs) <= set(usable):
                continue
            if record.fingerprint == self.fingerprint(record, usable) and self.content_is_current(record):
                usable[name] = record
        return usable

    def inputs_of(self, name: str) -> dict[str, Record]:
        """The records of all that a step depends on. Refuses if any is out of date, or was stopped by a check.

        Dagster cannot do this: its blocking check blocks only its own run, and it does not notice a changed file.
        """
        upstream = self.upstream([name])
        usable = self.usable(only=upstream)
        for earlier in upstream:
            is_read_directly = earlier in self.steps[name].inputs
            if earlier not in usable or (is_read_directly and not self._has_todays_settings(usable[earlier])):
                raise CheckError(
                    f"`{name}` needs `{earlier}`, which is missing or was made from other inputs, settings or code. "
                    f"Outputs are never mixed: run `{earlier}` and what follows it."
                )
            if stop := usable[earlier].stop:
                raise CheckError(stop.message)
        return {earlier: usable[earlier] for earlier in upstream}

    def upstream(self, names: Iterable[str]) -> list[str]:
        """All that these steps depend on, in order."""
        wanted = set(names)
        needed: set[str] = set()
        for name in reversed(list(self.steps)):
            if name in wanted or name in needed:
                needed.update(self.steps[name].inputs)
        return [name for name in self.steps if name in needed]

    def downstream(self, names: Iterable[str]) -> list[str]:
        """These steps and all that depends on them, in order."""
        affected = set(names)
        for name, step in self.steps.items():
            if affected.intersection(step.inputs):
                affected.add(name)
        return [name for name in self.steps if name in affected]

    def _has_todays_settings(self, record: Record) -> bool:
        return record.unshared_settings == digest(self.steps[record.step].unshared_settings)
