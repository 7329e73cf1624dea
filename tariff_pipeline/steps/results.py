"""What steps hand to later steps, beside their tables. A record's `figures` are only for people to read."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from tariff_models.targets import Target
from tariff_pipeline.review.analysis import ModelSpec
from tariff_pipeline.storage.files import plain
from tariff_pipeline.storage.year_folder import Record


class Result(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls.model_validate(record.data)

    def store(self, record: Record) -> None:
        record.data = plain(self)


class Summed(Result):
    """The levels and years that the cells have."""

    levels: dict[str, list[str]]
    years: list[int]


class WithTariff(Result):
    """`factors` are those of the tariff in the step's `terms` table."""

    target: Target
    factors: list[dict[str, Any]] = []


class Modelled(WithTariff):
    """`spec` has all that a search chose filled in. `problem` says why there is no fit."""

    spec: ModelSpec
    status: str
    problem: str = ""
    sparse: bool = False

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class Proposal(WithTariff):
    """`previous` names the tariff that changes are measured from."""

    model: str
    reason: str
    controls: dict[str, str]
    previous: str | None
    base_rate: float
    average_rate: float

    @property
    def figures(self) -> dict[str, Any]:
        return self.model_dump(include={"model", "target", "base_rate", "average_rate"})


class Recommendation(Result):
    grouping: str
    review_text: str


def warnings_of(records: Mapping[str, Record], without: str = "") -> list[str]:
    """The failed checks that stop nothing. A model's balance matters only if it is the one to be charged."""
    chosen = f"models/{Proposal.of(records['selection']).model}" if "selection" in records else None
    return [
        f"{step.removeprefix('models/')}: {finding.message}" if step.startswith("models/") else finding.message
        for step, record in records.items()
        for finding in record.findings
        if not (
            finding.passed or finding.stops or finding.name == without or (finding.name == "balance" and step != chosen)
        )
    ]
