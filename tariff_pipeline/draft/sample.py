"""Some rows of a file, with each column as text, as numbers and as dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, Mask, combinations
from tariff_pipeline.database import Database, connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.totals import TOTAL
from tariff_pipeline.reading.formats.opening import open_table, reporting_damage
from tariff_pipeline.reading.formats.table import Slot
from tariff_pipeline.reading.values.fields import Field, StagedFile, stage_table
from tariff_pipeline.review.data import FileOptions

SAMPLE_VALUES = 15_000_000  # Rows times columns, so that a narrow file is seen whole.
FEWEST_ROWS = 100_000
MOST_PERIODS = 1000
# Quarters, halves, months and fiscal years, as in 2023Q1, S1 2023, 202301, 2022/23 and FY2023.
PERIOD_LABEL = r"^(?:FY ?|[QSHT][1-4]\W?)?((?:19|20)\d\d)(?:\W?[QSHT][1-4]|[/-](?:\d\d){1,2}|0[1-9]|1[0-2])?$"
EMPTY_WORDS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", ".", "-"]


@dataclass(frozen=True, eq=False)
class SampleColumn:
    """A column of the sample. `codes` are each row's position in the distinct `values`.

    `numbers` and `dates` have a value for each row, and are None unless nearly all the values are such.
    """

    name: str
    codes: Codes
    values: "pd.Index[str]"
    numbers: Floats | None
    dates: "pd.Series[Any] | None"
    words: list[str]  # What stands among the numbers and is none.

    @property
    def distinct(self) -> int:
        """The number of distinct values."""
        return len(self.values)

    @cached_property
    def filled(self) -> Floats:
        """The numbers, with zero for the rest."""
        return np.zeros(len(self.codes)) if self.numbers is None else np.nan_to_num(self.numbers, posinf=0, neginf=0)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers."""
        return self.numbers is not None and bool((self.filled % 1 == 0).all())

    @property
    def may_be_code(self) -> bool:
        """Whether it holds text or whole numbers."""
        return self.numbers is None or self.is_whole

    @property
    def holds_only_dates(self) -> bool:
        """Whether it holds dates that cannot be numbers, as 20241231 can."""
        return self.dates is not None and self.numbers is None

    @property
    def may_be_years(self) -> bool:
        """Whether it holds numbers in the range of calendar years."""
        return self.within(1950, 2100)

    @cached_property
    def as_key(self) -> "pd.Series[str]":
        """Each row's text, with numbers as the run would join them."""
        plain = self.values.str.replace(r"^0*(\d+)(?:[.,]0{1,2})?$", r"\1", regex=True)
        # As objects, which `isin` takes far faster than Arrow's strings.
        return pd.Series(plain.to_numpy(object)[self.codes], dtype=object)

    @cached_property
    def days(self) -> "pd.Series[pd.Timestamp]":
        """The dates without their time of day; all missing unless it holds dates."""
        dates = pd.Series(index=range(len(self.codes)), dtype="datetime64[us]") if self.dates is None else self.dates
        days: pd.Series[pd.Timestamp] = dates.dt.normalize()
        return days

    @cached_property
    def years(self) -> "pd.Series[float]":
        """Each row's year, where it holds dates, years or labels of periods."""
        if self.dates is not None:
            return self.days.dt.year.astype(float)
        if self.numbers is not None and (self.may_be_years or self.distinct > MOST_PERIODS):
            return pd.Series(self.numbers, dtype=float)
        by_value = np.full(self.distinct, np.nan)
        if self.distinct <= MOST_PERIODS:
            by_value = self.values.str.extract(PERIOD_LABEL, re.IGNORECASE)[0].to_numpy(float)
        years: pd.Series[float] = pd.Series(by_value[self.codes])
        return years

    @property
    def times(self) -> "pd.Series[Any]":
        """Each row's day, or else its year."""
        return self.years if self.dates is None else self.days

    @property
    def holds_periods(self) -> bool:
        """Whether it holds years, or labels of periods such as 2023Q1."""
        return self.dates is None and bool(self.years.between(1950, 2100).mean() > 0.98)

    @cached_property
    def is_blank(self) -> Mask:
        """Which rows are empty, or zero."""
        return np.asarray(self.values.isin(EMPTY_WORDS))[self.codes] if self.numbers is None else self.filled == 0

    @property
    def last_day(self) -> date | None:
        """The latest date, but for a stray one in a thousand."""
        if self.dates is None or self.dates.isna().all():
            return None
        days = np.sort(self.dates.dropna().to_numpy())
        strays = len(days) // 1000
        last: date = pd.Timestamp(days[-1 - strays]).date()
        return last

    def within(self, low: float, high: float) -> bool:
        """Whether it holds numbers, of which all but a stray few lie in a range."""
        return self.numbers is not None and bool(((self.numbers < low) | (self.numbers > high)).mean() < 0.001)

    def is_called(self, *patterns: str) -> bool:
        """Whether the name, as lower-case words joined by `_`, holds any of the patterns."""
        words = re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", self.name)).lower()
        return any(re.search(pattern, words) for pattern in patterns)


@dataclass(frozen=True)
class Sample:
    """Some rows of a file. `share` is how much of the file they are."""

    columns: list[SampleColumn]
    share: float

    @property
    def rows(self) -> int:
        return len(self.columns[0].codes)


def groups_by(columns: Sequence[SampleColumn]) -> Codes:
    """Number the distinct combinations of some columns' values, and return each row's."""
    codes = [column.codes for column in columns]
    return combinations(codes, [column.distinct for column in columns], len(codes[0]))[0]


def count_combinations(columns: Sequence[SampleColumn]) -> int:
    """Count the distinct combinations of some columns' values."""
    return int(groups_by(columns).max()) + 1


def row_sums(columns: Sequence[SampleColumn]) -> Floats:
    """Add up some columns, row by row."""
    return np.asarray(np.sum([column.filled for column in columns], axis=0))


def sample_of(path: Path, options: FileOptions) -> Sample:
    """Sample the rows of a file, in every column that has a name of its own."""
    with connect() as database, reporting_damage([path]):
        file = _staged(database, path, options)
        file_rows = database.row("draft/sample.count_rows", file=file)["rows"]
        if not file_rows:
            raise InputError(f"{path} has no rows under its header. Export it again, or give --delimiter.")
        sample_rows = min(file_rows, max(SAMPLE_VALUES // len(file.columns), FEWEST_ROWS))
        texts = database.run("draft/sample.draw", file=file, sample_rows=sample_rows, file_rows=file_rows).df()
        texts = _without_totals(texts)
        columns = [
            _sample_column(column.name, texts[key], database.run("draft/sample.readings", column=key).df())
            for key, column in file.columns.items()
        ]
        return Sample(columns, share=sample_rows / file_rows)


def part_of(path: Path, options: FileOptions, key: list[str], share: float) -> pd.DataFrame:
    """Return, as text, all the rows of a share of the policies. Files with the same `key` give the same policies."""
    with connect() as database, reporting_damage([path]):
        file = _staged(database, path, options)
        rows = database.run("draft/sample.part", file=file, key=key, share=share).df()
        return _without_totals(rows).rename(columns={slot: column.name for slot, column in file.columns.items()})


def _staged(database: Database, path: Path, options: FileOptions) -> StagedFile:
    table = open_table(database, path, options)
    names = {i: name for i, name in enumerate(table.columns) if name and table.columns.count(name) == 1}
    if not names:
        raise InputError(f"{path} has no column with a name of its own. Give it a header.")
    fields = {f"c{i}": Field(name, "text", str(path)) for i, name in enumerate(names.values())}
    return stage_table(database, table, [Slot(position) for position in names], options, fields)


def _without_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows with a word such as `Total`, unless they are many, or full rows of a level such as `Total loss`.

    The run tells totals from levels with care, by the figures that it knows the roles of. A sample can spare both.
    """
    has_word, has_lone_word = np.zeros((2, len(rows)), dtype=bool)
    for _, texts in rows.items():
        codes, values = pd.factorize(texts, use_na_sentinel=False)
        is_word = np.asarray(values.str.contains(TOTAL.pattern, case=False, na=False))
        has_word |= is_word[codes]
        has_lone_word |= (is_word & (np.bincount(codes) == 1))[codes]
    if not 0 < has_word.mean() < 0.1:
        return rows
    is_blank = (rows == "").to_numpy(bool)
    has_rare_blank = is_blank[:, is_blank[~has_word].mean(axis=0) < 0.01].any(axis=1)
    return rows[~(has_lone_word | (has_word & has_rare_blank))]


def _sample_column(name: str, texts: "pd.Series[Any]", readings: pd.DataFrame) -> SampleColumn:
    """Read a column in the conventions that fit most of its rows. `readings` has each text in every convention."""
    codes, values = pd.factorize(texts)
    readings = readings.set_index("text").reindex(values)
    filled_rows = readings["rows"].where(~values.isin(EMPTY_WORDS), 0)

    def share_read(convention: str) -> float:
        return float(filled_rows[readings[convention].notna()].sum() / max(filled_rows.sum(), 1))

    numbers, dates, words = None, None, []
    decimal_mark = max("with_point", "with_comma", key=share_read)
    if share_read(decimal_mark) > 0.9:
        numbers = readings[decimal_mark].to_numpy(float, na_value=np.nan)[codes]
        words = sorted(values[readings[decimal_mark].isna() & ~values.isin(["", ".", "-"])])
    date_order = max("day_first", "month_first", key=share_read)
    if share_read(date_order) > 0.98:
        dates = pd.Series(readings[date_order].to_numpy()[codes])
    return SampleColumn(name, codes, values, numbers=numbers, dates=dates, words=words)
