"""The keys that bring past claims and premiums to the level of the period that the tariff is for."""

import re
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.review.dates import ReviewDate, date_in
from tariff_pipeline.review.section import KeyProblem, Positive, Section, auto_or
from tariff_pipeline.urls import is_url

CLAIM_MEASURES = ("claim_count", "claim_amount")
AGES = re.compile(r"(\d{1,3})-(\d{1,3})")  # A step of development, such as 12-24 months.

YearlyRate = Annotated[float, Field(gt=-1, lt=1)]
FactorsOrAuto = Annotated[
    dict[int, Positive] | Literal["auto"], auto_or(dict[int, Positive], "a factor for each year, as in {2025: 1.2}")
]
RateOrAuto = Annotated[YearlyRate | Literal["auto"], auto_or(YearlyRate, "a yearly rate such as 0.03")]


class Effective(Section):
    """The period in which policies are written at the new rates."""

    model_config = ConfigDict(serialize_by_alias=True)

    first_day: ReviewDate = Field(alias="from")
    """The first day of the new rates, such as 2026-07-01 or '{year+1}-07-01'."""
    months: Annotated[int, Field(ge=1, le=60)] = 12
    """For how many months policies are written at them."""
    term: Annotated[int, Field(ge=1, le=120)] = 12
    """The months of cover of one policy."""

    def start_in(self, year: int) -> date:
        return date_in(self.first_day, year)


class SideFile(FileOptions):
    """A small table beside the review file. Its path alone will do."""

    path: str
    """The file, relative to the review file; `{year}` stands for the review year."""

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, written: Any) -> Any:
        return {"path": written} if isinstance(written, str) else written

    @model_validator(mode="after")
    def _on_this_machine(self) -> Self:
        if is_url(self.path):
            raise KeyProblem("This cannot be a URL. Give a path on this machine, or on a mounted share.", "path")
        return self


class TriangleFile(SideFile):
    """A development triangle by year of loss, wide or long."""

    incremental: bool = False
    """Whether each figure is one period's movement, and not the total so far."""


def _year_or_ages(key: str) -> str:
    if not (re.fullmatch(r"(19|2[01])\d\d", key) or AGES.fullmatch(key)):
        raise ValueError("Give a year of loss such as 2025, or two ages in months such as 12-24.")
    return key


SelectedFactors = dict[Annotated[str, AfterValidator(_year_or_ages)], Positive]


class Triangles(Section):
    """A triangle in a file, for each measure that has one."""

    claim_count: TriangleFile | None = None
    """The triangle of counts."""
    claim_amount: TriangleFile | None = None
    """The triangle of amounts."""


class Tails(Section):
    """The development beyond the triangle's last age, for each measure."""

    claim_count: Positive | None = None
    """The tail factor of counts."""
    claim_amount: Positive | None = None
    """The tail factor of amounts."""


class Selected(Section):
    """Factors that overrule the estimates, for each measure."""

    claim_count: SelectedFactors = Field(default_factory=dict)
    """For counts: a year's factor to ultimate, or the factor of a step such as 12-24."""
    claim_amount: SelectedFactors = Field(default_factory=dict)
    """For amounts: a year's factor to ultimate, or the factor of a step such as 12-24."""


class Development(Section):
    """How each year's claims are developed to their ultimate value."""

    claim_count: FactorsOrAuto = Field(default_factory=dict)
    """`auto` to estimate the development of counts, or each year's factor."""
    claim_amount: FactorsOrAuto = Field(default_factory=dict)
    """`auto` to estimate the development of amounts, or each year's factor."""
    triangle: Triangles = Field(default_factory=Triangles)
    """A file with a triangle, in place of the claims' own: of amounts, or one for each measure."""
    tail: Tails = Field(default_factory=Tails)
    """The factor beyond the triangle's last age, in place of the estimate: of amounts, or one for each measure."""
    selected: Selected = Field(default_factory=Selected)
    """Factors that overrule the estimates, by year or by step of age: of amounts, or for each measure."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in_shorthands(cls, written: Any) -> Any:
        both = dict.fromkeys(CLAIM_MEASURES, "auto")
        if written == "auto":
            return both
        if not isinstance(written, dict):
            raise KeyProblem("Give `auto`, or keys such as `{claim_amount: {2025: 1.2}}`.")
        keys = {key: value for key, value in written.items() if value is not None}
        beside_auto = [key for key in ("triangle", "tail", "selected") if key in keys]
        if beside_auto and not set(CLAIM_MEASURES) & set(keys):
            keys |= both
        only_counts = keys.get("claim_count") == "auto" and keys.get("claim_amount") != "auto"
        for key in beside_auto:
            if not (isinstance(keys[key], dict) and set(keys[key]) & set(CLAIM_MEASURES)):
                keys[key] = {"claim_count" if only_counts else "claim_amount": keys[key]}
        return keys

    def is_auto(self, measure: str) -> bool:
        return bool(getattr(self, measure) == "auto")

    def typed_factors(self, measure: str) -> dict[int, float]:
        """The factors by year that the review file gives; none where they are estimated."""
        return {} if self.is_auto(measure) else dict(getattr(self, measure))

    @property
    def any(self) -> bool:
        return bool(self.claim_count or self.claim_amount)


class ExpectedTrend(Section):
    """The yearly rates towards which a weak estimate is pulled. One rate alone is that of severity."""

    frequency: YearlyRate = 0.0
    """The expected trend of claim frequency."""
    severity: YearlyRate = 0.03
    """The expected trend of the average claim."""

    @model_validator(mode="before")
    @classmethod
    def _one_rate(cls, written: Any) -> Any:
        return {"severity": written} if isinstance(written, str | float | int) else written


class Trend(Section):
    """Yearly rates that bring past claims to the time when the tariff applies."""

    claim_count: YearlyRate = 0.0
    """The yearly trend of claim counts, such as 0.02."""
    claim_amount: YearlyRate = 0.0
    """The yearly trend of the total amount, which includes any trend in counts."""
    years_ahead: float = 1.0
    """How many years beyond the review year the claims are projected, where there is no `effective`."""
    frequency: RateOrAuto | None = None
    """The yearly trend of claim frequency, or `auto` to estimate it."""
    severity: RateOrAuto | None = None
    """The yearly trend of the average claim, or `auto` to estimate it. With `index`, the rate after its end."""
    expected: ExpectedTrend = Field(default_factory=ExpectedTrend)
    """What a weak estimate is pulled towards."""
    index: SideFile | None = None
    """A file of prices by date, which gives the trend of the average claim."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in_shorthands(cls, written: Any) -> Any:
        both = {"frequency": "auto", "severity": "auto"}
        if written == "auto":
            return both
        if not isinstance(written, dict):
            raise KeyProblem("Give `auto`, or keys such as `{frequency: 0, severity: 0.04}`.")
        keys = {key for key, value in written.items() if value is not None}
        return written | both if "expected" in keys and keys <= {"expected", "years_ahead"} else written

    @property
    def is_by_parts(self) -> bool:
        """Whether frequency and severity have their own trends, in place of `claim_count` and `claim_amount`."""
        return self.frequency is not None or self.severity is not None or self.index is not None

    @property
    def is_estimated(self) -> bool:
        return "auto" in (self.frequency, self.severity)

    @property
    def any(self) -> bool:
        return self.is_by_parts or bool(self.claim_count or self.claim_amount)


class RateChanges(Section):
    """The history of the rate level."""

    changes: dict[Annotated[date, Field(ge=date(1900, 1, 1))], Annotated[float, Field(gt=-0.9, lt=1)]]
    """For each date, the change of rate for the policies that start from then, such as {2024-04-01: 0.08}."""


def _kind_of_on_level(written: Any) -> str:
    if isinstance(written, RateChanges) or (isinstance(written, dict) and "changes" in written):
        return "<changes>"
    return "<rerate>" if isinstance(written, str) else "<years>"


def _only_rerate(written: Any) -> Any:
    if isinstance(written, str) and written != "rerate":
        raise ValueError("Give `rerate`, or `{changes: {2024-04-01: 0.08}}`, or a factor for each year.")
    return written


OnLevel = Annotated[
    Annotated[dict[int, Positive], Tag("<years>")]
    | Annotated[RateChanges, Tag("<changes>")]
    | Annotated[Literal["rerate"], Tag("<rerate>")],
    Discriminator(_kind_of_on_level),
    BeforeValidator(_only_rerate),
]


class Adjustments(Section):
    """What is done to claims and premiums after the cap."""

    development: Development = Field(default_factory=Development)
    """`auto`, or how else each year's claims are developed to their ultimate value."""
    trend: Trend = Field(default_factory=Trend)
    """`auto`, or the yearly rates that bring past claims to the time when the tariff applies."""
    on_level: OnLevel = Field(default_factory=dict)
    """How premium comes to today's rate level: the `changes` of rate, `rerate`, or a factor for each year."""

    @property
    def side_files(self) -> dict[str, list[SideFile]]:
        triangles = (self.development.triangle.claim_count, self.development.triangle.claim_amount)
        return {
            "triangle": [file for file in triangles if file],
            "index": [self.trend.index] if self.trend.index else [],
        }

    @property
    def rate_changes(self) -> dict[date, float]:
        return self.on_level.changes if isinstance(self.on_level, RateChanges) else {}
