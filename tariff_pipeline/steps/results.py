"""What steps hand to later steps, beside their tables. A record's `figures` are only for people to read."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from tariff_models.targets import Target
from tariff_pipeline.engine.records import Record
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.ingest.check_names import PERIL_CHECKS
from tariff_pipeline.review.analysis import ModelSpec
from tariff_pipeline.storage.files import plain

MOST_WORRIES = 5
PREMIUM, PREVIOUS = "current premium", "previous tariff"  # What a proposal is compared with.


class Result(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls.model_validate(record.data)

    def store(self, record: Record) -> None:
        record.data = plain(self)


class Summed(Result):
    """The levels and years that the cells have, and a claim's squared coefficient of variation if it is known.

    `relative_variance` is that of the amount that is charged, if counts are Poisson.
    """

    cells: int
    levels: dict[str, list[str]]
    years: list[int]
    size_variation: float | None
    relative_variance: float | None


class Precision(Result):
    """Whether nearly all of the book has its target rated precisely; None where that is unknown."""

    enough: bool | None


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
    parameters: float = 0.0

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class Proposal(WithTariff):
    """`previous` names the tariff that changes are measured from. `caveats` are the promises that it does not keep."""

    model: str
    reason: str
    controls: dict[str, str]
    previous: str | None
    base_rate: float | None  # A sum of perils has none.
    average_rate: float
    fixed_expense: float
    balance: float
    caveats: list[str]
    holdout_gain: float | None

    @property
    def figures(self) -> dict[str, Any]:
        return self.model_dump(include={"model", "target", "base_rate", "average_rate", "balance", "holdout_gain"})


class Worry(Result):
    """`amount` is roughly the yearly cost of claims that is in question; for a tariff of frequency, their number."""

    text: str
    amount: float | None


class Decision(Result):
    """`answers` are by question. `drivers` has the spread of each factor in use, and `perils` a row for each."""

    answers: dict[str, str]
    worries: list[Worry]
    drivers: dict[str, float]
    perils: list[dict[str, Any]]


class Recommendation(Result):
    grouping: str
    review_text: str


def warnings_of(records: Mapping[str, Record], without: str = "", models: bool = True) -> list[str]:
    """The failed checks that stop nothing. A model's balance matters only once it is charged: see the caveats."""
    return [
        of_peril(peril, f"{place[1]}: {finding.message}" if place[0] == "models" else finding.message)
        for peril, place, record in _placed(records)
        for finding in record.findings
        if not (finding.passed or finding.stops or finding.name in (without, "balance", "promises"))
        and not (finding.name in PERIL_CHECKS and "selection" in records)
        and (models or place[0] not in ("models", "subdivisions"))
    ]


def notes_of(records: Mapping[str, Record]) -> list[str]:
    """Those of the steps that the tariff rests on. A note that all perils share is said once."""
    perils: dict[str, list[str]] = {}
    for peril, place, record in _placed(records):
        for note in record.notes if place[0] not in ("models", "subdivisions") else []:
            perils.setdefault(note, []).append(peril)
    every = {peril for peril, _, _ in _placed(records) if peril}
    return [note if "" in own or set(own) == every else of_peril(", ".join(own), note) for note, own in perils.items()]


def _placed(records: Mapping[str, Record]) -> Iterator[tuple[str, list[str], Record]]:
    for step, record in records.items():
        place = step.split("/")
        yield (place[1], place[2:], record) if place[0] == "perils" else ("", place, record)
