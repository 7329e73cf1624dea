"""The keys that say where the data is and how it becomes cells."""

import codecs
import re
from collections.abc import Iterable
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from tariff_pipeline.review.expressions import parsed
from tariff_pipeline.review.section import (
    KeyProblem,
    Place,
    Positive,
    Section,
    Texts,
    auto_or,
    one_or_more,
    spelling_key,
)
from tariff_pipeline.urls import is_url


class FileOptions(Section):
    """Each is detected where it is left out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ",", "point", "comma"] | None = None
    date_format: str | None = None
    empty_values: Texts = Field(default_factory=list)
    sheet: str | None = None
    table: str | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            "".encode(codecs.lookup(name).name)
        except LookupError:
            raise ValueError(f"There is no encoding {name!r}. Use a name such as utf-8 or cp1250.") from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, text: str) -> str:
        text = "\t" if text in ("tab", "\\t") else text
        if len(text) != 1 or text in '"\r\n':
            raise ValueError('Give one character, such as ";", or tab.')
        return text

    @field_validator("date_format")
    @classmethod
    def _known_format(cls, text: str) -> str:
        if text not in ("day_first", "month_first") and "%" not in text:
            raise ValueError('Give day_first, month_first, or a pattern such as "%y-%m-%d".')
        return text


Sql = Annotated[str, AfterValidator(lambda text: parsed(text).text)]


class TableSource(FileOptions):
    path: Annotated[list[Place], BeforeValidator(one_or_more)] = Field(default_factory=list)
    query: str | None = None
    connection_env: str | None = None
    watch: str | None = None
    key: Texts = Field(default_factory=list)
    year: str | None = None
    filter: dict[str, Texts] = Field(default_factory=dict)
    exclude: dict[str, Texts] = Field(default_factory=dict)
    derive: dict[str, Sql] = Field(default_factory=dict)
    where: Sql | None = None
    cap: Positive | None = None
    spread_excess: bool = True

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if not (self.path or self.query):
            raise KeyProblem("This key is required. Add it, or a `query`.", "path")
        if self.path and self.query:
            raise KeyProblem("Give `path` or `query`, not both.", "query")
        if self.query and not re.fullmatch(r"[A-Za-z_]\w*", self.connection_env or ""):
            problem = "Give the name of the environment variable that holds the database's URL, and not the URL."
            raise KeyProblem(problem, "connection_env")
        for key in ("connection_env", "watch"):
            if getattr(self, key) and not self.query:
                raise KeyProblem("This applies only with a `query`. Give one, or remove it.", key)
        return self

    @property
    def is_remote(self) -> bool:
        return bool(self.query) or any(map(is_url, self.path))


class Policies(TableSource):
    exposure: Annotated[float | str, Field(union_mode="left_to_right")] | None = None
    exposure_unit: Literal["years", "months", "days"] = "years"
    start: str | None = None
    end: str | None = None
    end_inclusive: bool | None = None
    valuation_date: Annotated[date, Field(ge=date(1900, 1, 1), lt=date(2200, 1, 1))] | None = None
    claim_count: str | None = None
    claim_amount: str | None = None
    premium: str | None = None
    cancelled: str | None = None
    transactions: bool = False

    @model_validator(mode="after")
    def _one_kind_of_exposure(self) -> Self:
        if (self.start is None) != (self.end is None):
            raise KeyProblem("Give both `start` and `end`.", "start" if self.start else "end")
        if isinstance(self.exposure, float) and self.exposure <= 0:
            raise KeyProblem("A constant exposure must be positive.", "exposure")
        for key in ("exposure", "year"):
            if self.start and getattr(self, key) is not None:
                raise KeyProblem(f"`start` and `end` already give the {key}. Remove this key, or them.", key)
        for key in ("valuation_date", "end_inclusive", "cancelled"):
            if not self.start and getattr(self, key) is not None:
                raise KeyProblem("This applies only with `start` and `end` dates. Give them, or remove it.", key)
        if self.transactions and self.start and not self.premium:
            raise KeyProblem(
                "A dated row takes back its days if its premium is negative. Give `premium`.", "transactions"
            )
        return self

    @property
    def has_years(self) -> bool:
        return bool(self.year or self.start)


class Claims(TableSource):
    id: Texts = Field(default_factory=list)
    amount: str | Annotated[list[str], Field(min_length=1)] | None = None
    date: str | None = None
    nil_claims: Literal["count", "ignore"] = "count"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.key:
            raise KeyProblem("Give the column, or columns, that join a claim to its policy.", "key")
        if self.date and self.year:
            raise KeyProblem("Give `date` or `year`, not both.", "year")
        if self.amount is None and self.nil_claims == "ignore":
            raise KeyProblem("Nil claims are known by their amount. Give `amount`.", "nil_claims")
        if len(set(self.amounts)) < len(self.amounts):
            raise KeyProblem("A column is listed twice. Remove one.", "amount")
        return self

    @property
    def amounts(self) -> list[str]:
        """The columns that add up to a claim's amount."""
        return [self.amount] if isinstance(self.amount, str) else self.amount or []


class Development(Section):
    claim_count: dict[int, Positive] = Field(default_factory=dict)
    claim_amount: dict[int, Positive] = Field(default_factory=dict)


class Trend(Section):
    claim_count: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    claim_amount: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    years_ahead: float = 1.0


class Adjustments(Section):
    development: Development = Field(default_factory=Development)
    trend: Trend = Field(default_factory=Trend)
    on_level: dict[int, Positive] = Field(default_factory=dict)


Bands = Annotated[list[float] | Literal["auto"], auto_or(list[float], "a list of lower bounds such as [25, 60]")]


class FactorSpec(Section):
    column: str | None = None
    bands: Bands = Field(default_factory=list)
    groups: dict[str, Texts] = Field(default_factory=dict)
    case_sensitive: bool = False
    levels: list[str] = Field(default_factory=list)
    ordered: bool = False
    base: str | None = None
    fixed: dict[str, Positive] | None = None
    values: dict[str, float] | None = None
    within: str | None = None
    location: Texts = Field(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(low >= high for low, high in pairwise(self.bounds)):
            raise KeyProblem("List the lower bounds in rising order, each once.", "bands")
        for key in ("groups", "levels", "fixed", "values"):
            if self.bands == "auto" and getattr(self, key):
                raise KeyProblem("This key names levels, and `bands: auto` may change them. List the bands.", key)
        if self.location and (len(self.location) != 2 or self.is_ordered):
            problem = (
                "Give the columns of longitude and latitude, as in [long, lat], for a factor without order or bands."
            )
            raise KeyProblem(problem, "location")
        owners: dict[str, str] = {}
        for group, members in self.groups.items():
            for member in members:
                if owners.setdefault(self.key(member), group) != group:
                    raise KeyProblem(f"{member!r} is in two groups. Keep it in one.", "groups", group)
        return self

    def key(self, level: str) -> str:
        """Levels with the same key are one level."""
        return spelling_key(level, self.case_sensitive)

    def spellings(self, levels: Iterable[str]) -> dict[str, str]:
        """Levels by their keys."""
        return {self.key(level): level for level in levels}

    @property
    def bounds(self) -> list[float]:
        """Empty where there are no bands, or where they are still to be found."""
        return [] if self.bands == "auto" else self.bands

    @property
    def is_ordered(self) -> bool:
        return self.ordered or bool(self.bands)
