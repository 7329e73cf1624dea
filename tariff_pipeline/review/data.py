"""The keys that say where the data is and how it becomes cells."""

import codecs
import re
from collections.abc import Iterable
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from tariff_pipeline.review.dates import ReviewDate, TimeZone, date_in
from tariff_pipeline.review.expressions import parse_expression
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
    """How a table's files are written. Each option is detected where it is left out."""

    encoding: str | None = None
    """The files' encoding, by any name that Python knows, such as cp1250."""
    delimiter: str | None = None
    """The one character between fields, or `tab`."""
    decimal: Literal[".", ",", "point", "comma"] | None = None
    """The decimal mark: `point` or `comma`."""
    date_format: str | None = None
    """How dates are written: `day_first`, `month_first`, or a pattern such as "%y-%m-%d"."""
    empty_values: Texts = Field(default_factory=list)
    """Texts that mean empty in a column of numbers or dates, such as NA."""
    sheet: str | None = None
    """The sheet to read in a workbook."""
    table: str | None = None
    """The table to read in a DuckDB file, a zip or a folder."""
    time_zone: TimeZone | None = None
    """Where the day of a timestamp with a zone is taken, such as Europe/Paris."""

    @property
    def in_doubt(self) -> "FileOptions":
        """The options to go by where these give none and the file does not show its own."""
        return self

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


Sql = Annotated[str, AfterValidator(lambda text: parse_expression(text).text)]  # An expression that reads only its row.


class TableSource(FileOptions):
    """The keys that the policies and the claims have in common."""

    path: Annotated[list[Place], BeforeValidator(one_or_more)] = Field(default_factory=list)
    """A file, a dataset's folder, a glob or a URL, or a list of them; `{year}` stands for the review year."""
    query: str | None = None
    """A SELECT from a database, in place of `path`."""
    connection_env: str | None = None
    """The name of the environment variable that holds the database's URL."""
    watch: str | None = None
    """A cheap query whose result changes when the rows of `query` do."""
    key: Texts = Field(default_factory=list)
    """The column, or columns, that join claims to policies."""
    year: str | None = None
    """A column of years, of periods such as 2023Q1 or 2023/24, or of dates."""
    filter: dict[str, Texts] = Field(default_factory=dict)
    """For each column, the values of the rows that are kept."""
    exclude: dict[str, Texts] = Field(default_factory=dict)
    """For each column, the values of the rows that are left out."""
    derive: dict[str, Sql] = Field(default_factory=dict)
    """New columns, each an SQL expression of the row, such as `year(start) - year(born)`."""
    where: Sql | None = None
    """An SQL condition that the rows must meet, such as `premium > 0`."""
    totals_rows: bool = True
    """Whether rows that hold totals are searched for, and left out."""
    cap: Positive | None = None
    """The most that one claim, or one credit, counts for."""
    spread_excess: bool = True
    """Whether the excess over the cap is spread over all capped amounts, so that the total is kept."""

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
    """Where the policies are, and what their columns mean."""

    exposure: Annotated[float | str, Field(union_mode="left_to_right")] | None = None
    """The column of exposure, or a constant for every row."""
    exposure_unit: Literal["years", "months", "days"] = "years"
    """The unit of `exposure`; a year has 365.25 days."""
    start: str | None = None
    """The column with the first day of cover; with `end` it takes the place of `exposure` and `year`."""
    end: str | None = None
    """The column with the end of cover."""
    year_starts: Annotated[int, Field(ge=1, le=12)] | None = None
    """The month in which a fiscal `year` begins; the year 2023 then runs into 2024."""
    year_basis: Literal["loss", "underwriting"] = "loss"
    """Whether `year` is that in which the cover ran and its claims happened, or that in which it was written."""
    end_inclusive: bool | None = None
    """Whether the end date is covered; by default, what most policies' terms suggest."""
    valuation_date: ReviewDate | None = None
    """The last day that is earned and booked, such as 2025-06-30 or '{year}-12-31'."""
    claim_count: str | None = None
    """The column with the number of claims, unless there is a claims table."""
    claim_amount: str | None = None
    """The column with the amount of the claims, unless there is a claims table."""
    premium: str | None = None
    """The column of premium."""
    cancelled: str | None = None
    """A column with the last day of cover of a cancelled policy, and empty for the rest."""
    cancelled_premium: Literal["whole_term", "pro_rata"] | None = None
    """Whether a cancelled policy shows the premium of its whole term or of its days of cover; by default, a guess."""
    transactions: bool = False
    """Whether rows may take back what other rows gave, as in a ledger."""
    cancellations: dict[str, Texts] = Field(default_factory=dict)
    """In a dated ledger, the values of a column that mark the rows that end cover; by default, the large refunds."""
    risk: Texts = Field(default_factory=list)
    """In a dated ledger, the column, or columns, that tell a policy's vehicles or covers apart."""
    claim_id: Texts = Field(default_factory=list)
    """The column of the claim number, where a policy's row is repeated for each of its claims."""

    @model_validator(mode="after")
    def _one_kind_of_exposure(self) -> Self:
        if (self.start is None) != (self.end is None):
            raise KeyProblem("Give both `start` and `end`.", "start" if self.start else "end")
        if isinstance(self.exposure, float) and self.exposure <= 0:
            raise KeyProblem("A constant exposure must be positive.", "exposure")
        for key in ("exposure", "year"):
            if self.start and getattr(self, key) is not None:
                raise KeyProblem(f"`start` and `end` already give the {key}. Remove this key, or them.", key)
        for key in ("end_inclusive", "cancelled"):
            if not self.start and getattr(self, key) is not None:
                raise KeyProblem("This applies only with `start` and `end` dates. Give them, or remove it.", key)
        if self.is_dated_ledger and not self.premium:
            raise KeyProblem(
                "A dated row takes back its days if its premium is negative. Give `premium`.", "transactions"
            )
        return self

    @model_validator(mode="after")
    def _one_kind_of_row(self) -> Self:
        for key in {"year_starts", "year_basis"} & self.model_fields_set:
            if not self.year and getattr(self, key) not in (None, "loss"):
                raise KeyProblem("This applies only with a column of years. Give `year`, or remove it.", key)
        if self.cancelled_premium and not self.cancelled:
            raise KeyProblem("This applies only with `cancelled`. Give that, or remove it.", "cancelled_premium")
        for key in ("cancellations", "risk"):
            if getattr(self, key) and not self.is_dated_ledger:
                raise KeyProblem("This applies only with `transactions: true`, `start` and `end`. Remove it.", key)
        if self.claim_id and not self.key:
            raise KeyProblem("A policy's repeated rows are known by its number. Give `key`.", "claim_id")
        if self.claim_id and self.transactions:
            raise KeyProblem("A ledger cannot also be repeated for each claim. Give the claims a table.", "claim_id")
        return self

    @property
    def months_late(self) -> int:
        """By how many months the policies' years begin after the calendar's."""
        return (self.year_starts or 1) - 1

    @property
    def is_dated_ledger(self) -> bool:
        return self.transactions and bool(self.start)

    @property
    def has_pieces(self) -> bool:
        """Whether loading makes further rows, of several that belong to one policy."""
        return self.is_dated_ledger or bool(self.claim_id)

    @property
    def has_years(self) -> bool:
        return bool(self.year or self.start)

    def valuation_in(self, year: int) -> date | None:
        """The valuation date for a review year, if one is given."""
        return date_in(self.valuation_date, year) if self.valuation_date else None


class Claims(TableSource):
    """Where the claims are, if they have a table apart from the policies, and what their columns mean."""

    id: Texts = Field(default_factory=list)
    """The column, or columns, of the claim number, whose rows are payments of one claim."""
    amount: str | Annotated[list[str], Field(min_length=1)] | None = None
    """The column with the amount, or several that add up, such as [paid, reserve]."""
    date: str | None = None
    """The column with the date of loss, by which a claim matches its policy in time."""
    reported: str | None = None
    """The column with the date of the first report."""
    booked: str | None = None
    """The column with the date on which a row was booked or valued; rows after the valuation date do not count."""
    rows: Literal["movements", "positions"] = "movements"
    """Whether a claim's rows add up, or each restates the claim so that the latest counts."""
    nil_claims: Literal["count", "ignore"] = "count"
    """Whether claims of amount zero are counted."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.key:
            raise KeyProblem("Give the column, or columns, that join a claim to its policy.", "key")
        if self.date and self.year:
            raise KeyProblem("Give `date` or `year`, not both.", "year")
        if self.amount is None and self.nil_claims == "ignore":
            raise KeyProblem("Nil claims are known by their amount. Give `amount`.", "nil_claims")
        if not self.id and (self.booked or self.rows == "positions"):
            key = "booked" if self.booked else "rows"
            raise KeyProblem("A claim's rows are known by its number. Give `id`.", key)
        for key in ("booked", "reported"):
            if getattr(self, key) and not (self.date or self.year):
                raise KeyProblem("Development is counted from the loss. Give `date`, or else `year`.", key)
            if getattr(self, key) and getattr(self, key) == self.date:
                raise KeyProblem("This is the date of loss, so it shows no development. Give another column.", key)
        if len(set(self.amounts)) < len(self.amounts):
            raise KeyProblem("A column is listed twice. Remove one.", "amount")
        return self

    @property
    def has_triangle(self) -> bool:
        """Whether the rows show when each claim became known."""
        return bool(self.booked or self.reported)

    @property
    def may_restate(self) -> bool:
        """Whether amounts are added up only because the review does not say what a row is."""
        return bool(self.amounts) and "rows" not in self.model_fields_set

    @property
    def amounts(self) -> list[str]:
        """The columns that add up to a claim's amount."""
        return [self.amount] if isinstance(self.amount, str) else self.amount or []


class Accounts(Section):
    """Totals by year from the insurer's books, which the data must match as it is read."""

    exposure: dict[int, float] = Field(default_factory=dict)
    """Each year's years of cover."""
    claim_count: dict[int, float] = Field(default_factory=dict)
    """Each year's number of claims."""
    claim_amount: dict[int, float] = Field(default_factory=dict)
    """Each year's claims, before any cap or development."""
    premium: dict[int, float] = Field(default_factory=dict)
    """Each year's earned premium."""
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 0.02
    """The share by which a total may be missed."""

    @property
    def totals(self) -> dict[str, dict[int, float]]:
        """The totals that are given, by measure."""
        return {measure: totals for measure, totals in self.model_dump(exclude={"tolerance"}).items() if totals}


Bands = Annotated[list[float] | Literal["auto"], auto_or(list[float], "a list of lower bounds such as [25, 60]")]


class FactorSpec(Section):
    """A rating factor, and how its levels come from a column."""

    column: str | None = None
    """The column that is read; by default, the factor's name."""
    bands: Bands = Field(default_factory=list)
    """The lower bounds of all bands but the first, such as [25, 60], or `auto` to find fine ones."""
    groups: dict[str, Texts] = Field(default_factory=dict)
    """For each new level, the old levels or bands that it merges."""
    case_sensitive: bool = False
    """Whether `a` and `A` are different levels."""
    levels: list[str] = Field(default_factory=list)
    """The order of the levels; by default numbers by value, then text alphabetically."""
    ordered: bool = False
    """Whether the levels are a scale, as bands always are."""
    base: str | None = None
    """The level with relativity 1; by default, the one with most weight."""
    fixed: dict[str, Positive] | None = None
    """A given multiplier for every level, so that the factor is not estimated."""
    values: dict[str, float] | None = None
    """A number for each level, for numeric terms; by default, the level itself."""
    within: str | None = None
    """The factor that this one is nested in, as a model is in its make."""
    location: Texts = Field(default_factory=list)
    """The columns of longitude and latitude, in degrees."""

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
        group_of_member: dict[str, str] = {}
        for group, members in self.groups.items():
            for member in members:
                if group_of_member.setdefault(self.key(member), group) != group:
                    raise KeyProblem(f"{member!r} is in two groups. Keep it in one.", "groups", group)
        return self

    def key(self, level: str) -> str:
        """Return what identifies a level: spellings with the same key are one level."""
        return spelling_key(level, self.case_sensitive)

    def spellings(self, levels: Iterable[str]) -> dict[str, str]:
        """Index levels by their keys."""
        return {self.key(level): level for level in levels}

    @property
    def bounds(self) -> list[float]:
        """The bands' lower bounds: none where there are no bands, or where they are still to be found."""
        return [] if self.bands == "auto" else self.bands

    @property
    def is_ordered(self) -> bool:
        return self.ordered or bool(self.bands)
