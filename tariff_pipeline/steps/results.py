"""What steps hand to later steps, beside their tables. A record's `figures` are only for people to read."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from tariff_models.targets import Target
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.engine.records import Record
from tariff_pipeline.published.manifest import Cover, FactorCoding
from tariff_pipeline.review.analysis import ModelSpec
from tariff_pipeline.storage.files import json_safe

MOST_WORRIES = 5  # On the first page, and on the console.

# What a proposal is compared with.
CURRENT_PREMIUM = "current premium"
PREVIOUS_TARIFF = "previous tariff"
ALL_EXPERIENCE = "all"  # Among the names of samples.


class Result(BaseModel):
    """Stored as a record's `data`. JSON has no NaN, so a number that is unknown comes back as None."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls.model_validate(record.data)

    def store(self, record: Record) -> None:
        record.data = json_safe(self)


class SumsResult(Result):
    """What `ingest.aggregate.Sums` has beside its tables."""

    has_folds: bool
    findings: list[Finding]
    notes: list[str]
    size_variation: float | None
    relative_variance: float | None
    surplus_exposure: dict[int, float]


class DevelopmentResult(Result):
    factors: dict[str, dict[int, float]]
    """The factors to ultimate that are applied, by measure and year."""
    estimated: dict[str, dict[int, float]] = {}
    """Those that the triangles give, whether they are applied or not."""
    large_claim_lag: dict[int, float] = {}
    years: list[int] = []
    covariance: dict[str, list[list[float]]] = {}
    """By measure, that of the logs of the factors of `years`."""


class OnLevelResult(Result):
    factors: dict[int, float]


class Projection(Result):
    """How far the claims in the cells are from those that were reported."""

    is_developed: bool
    cost_date: date | None = None
    """The date whose costs they are trended to; None where they are at past costs."""
    frequency_trend: float = 0.0
    severity_trend: float = 0.0
    years_carried: float
    """How far the average claim lies before the tariff's period."""
    variance: float = 0.0
    """What development and trend add to the variance of the log of the total."""


class TrendResult(Result):
    factors: dict[str, dict[int, float]]
    projection: Projection


class Capping(Result):
    """What the cap took off the large claims."""

    claims_capped: float
    excess: float
    excess_load: float | None
    """The share by which the excess raises every rate, once it is developed, trended and spread."""
    excess_per_exposure: float | None = None


class CellsResult(Result):
    cells: int
    levels: dict[str, list[str]]
    years: list[int]
    totals: dict[str, float]
    """The sum of each measure over the cells."""
    capping: Capping | None
    on_level: dict[int, float]
    """The factors that brought each year's premium to today's rates."""
    projection: Projection
    size_variation: float | None
    """The squared coefficient of variation of one claim's size."""
    relative_variance: float | None
    """The variance of the total that is charged over its square, if counts are Poisson."""


class AdequacyResult(Result):
    enough: bool | None
    """Whether nearly all of the book has its target rated precisely; None where that is unknown."""
    dispersion: float | None
    """How many times as much as Poisson counts the claims vary."""
    size_variation: float | None = None
    """The squared coefficient of variation of one claim's size, also where only the scatter of averages shows it."""


class InForceResult(Result):
    portfolio_columns: dict[str, FactorCoding | Cover]
    """What each column of `in_force/cells` stands for."""


class StoredFactor(Result):
    """A `tariff_models.Factor` without its location."""

    name: str
    levels: Sequence[str]
    ordered: bool
    base: str | None
    fixed: Mapping[str, float] | None
    values: Mapping[str, float] | None
    within: str | None


class WithTariff(Result):
    target: Target
    factors: list[StoredFactor] = []
    """Those of the tariff in the step's `terms` table."""


class HoldoutScores(Result):
    gain: float | None = None
    lift: float | None = None
    actual_to_expected: float | None = None
    problem: str = ""
    """Why there is no gain."""


class ModelResult(WithTariff):
    spec: ModelSpec
    """The review file's entry, with all that a search chose filled in."""
    status: str
    problem: str = ""
    """Why there is no fit."""
    sparse: bool = False
    parameters: float = 0.0
    holdout: HoldoutScores = HoldoutScores()

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class Indication(Result):
    """The row of `rate_level/summary.parquet`. The bounds are those of 95% intervals."""

    premium: float | None
    claims: float
    loss_ratio: float | None
    loss_ratio_lower: float | None
    loss_ratio_upper: float | None
    fixed_expense_ratio: float | None
    permissible_loss_ratio: float | None
    indicated_change: float | None
    indicated_change_lower: float | None
    indicated_change_upper: float | None


class Proposal(WithTariff):
    model: str
    reason: str
    """Why that model was chosen."""
    controls: dict[str, str]
    previous: str | None
    """The name of the tariff that changes are measured from."""
    base_rate: float | None
    """None for a sum of perils."""
    average_rate: float
    fixed_expense: float
    balance: float
    caveats: list[str]
    """The promises that the tariff does not keep."""
    holdout_gain: float | None
    indication: Indication | None

    @property
    def figures(self) -> dict[str, Any]:
        return self.model_dump(include={"model", "target", "base_rate", "average_rate", "balance", "holdout_gain"})


class TransitionResult(Result):
    """The row of `transition/summary.parquet`. All is measured on the policies of the latest year."""

    against: str | None
    """What the changes are measured from: the previous tariff, current premium, or nothing."""
    gives_premiums: bool
    indicated_change: float | None
    overall_change: float | None
    change_left: float | None
    """What the rates would still have to change, to reach the indicated ones."""
    charged_over_selected: float
    lower_limit: float | None
    upper_limit: float | None
    unlimited_share: float | None
    """The weight that has no previous rate, and so no limits."""
    share_at_minimum: float
    added_by_minimum: float
    """What the minimum adds to the average rate."""


class Worry(Result):
    text: str
    amount: float | None
    """Roughly the yearly cost of claims that is in question; for a tariff of frequency, their number."""


class PerilSummary(Result):
    peril: str
    exposure: float
    average_rate: float
    share_of_rate: float | None
    loss_ratio: float | None
    indicated_change: float | None


class Decision(Result):
    answers: dict[str, str]
    """By the committee's question."""
    worries: list[Worry]
    drivers: dict[str, float]
    """The typical effect of each factor in use, the strongest first."""
    perils: list[PerilSummary]
    portfolio_columns: dict[str, FactorCoding | Cover]
    """What each column of `impact/portfolio` stands for."""


class Recommendation(Result):
    """The best grouping of a subdivision, and the same as text for the review file."""

    grouping: str
    review_text: str
