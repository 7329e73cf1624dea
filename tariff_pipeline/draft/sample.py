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

from tariff_models.arrays import Codes, Floats, combinations
from tariff_pipeline.database import connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.totals import TOTAL
from tariff_pipeline.reading.formats.opening import open_table, readable
from tariff_pipeline.reading.formats.table import Slot
from tariff_pipeline.reading.values.fields import Column, Field, stage_table
from tariff_pipeline.review.data import FileOptions

# A sample has about this many values, so that a narrow file is seen whole.
MOST_VALUES, FEWEST_ROWS = 15_000_000, 100_000
NOTHING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", ".", "-"]


@dataclass(frozen=True, eq=False)
class SampleColumn:
    """`codes` are positions in the distinct `values`. `numbers` and `dates` are None unless nearly all are such."""

    name: str
    codes: Codes
    values: "pd.Index[str]"
    numbers: Floats | None
    dates: "pd.Series[Any] | None"
    words: list[str]  # What stands among the numbers and is none.

    @property
    def distinct(self) -> int:
        return len(self.values)

    @cached_property
    def filled(self) -> Floats:
        """The numbers, with zero for the rest."""
        return np.zeros(len(self.codes)) if self.numbers is None else np.nan_to_num(self.numbers, posinf=0, neginf=0)

    @cached_property
    def is_whole(self) -> bool:
        return self.numbers is not None and bool((self.filled % 1 == 0).all())

    @cached_property
    def as_key(self) -> "pd.Series[str]":
        """Each row's text, with numbers as the run would join them."""
        plain = self.values.str.replace(r"^0*(\d+)(?:[.,]0{1,2})?$", r"\1", regex=True)
        # As objects, which `isin` takes far faster than Arrow's strings.
        return pd.Series(plain.to_numpy(object)[self.codes], dtype=object)

    @property
    def last_day(self) -> date | None:
        """But for a stray few."""
        known: Any = [] if self.dates is None else np.sort(self.dates.dropna().to_numpy())
        return pd.Timestamp(known[-1 - len(known) // 1000]).date() if len(known) else None

    def within(self, low: float, high: float) -> bool:
        """Whether it holds numbers, of which all but a stray few lie in a range."""
        return self.numbers is not None and bool(((self.numbers < low) | (self.numbers > high)).mean() < 0.001)

    def is_called(self, pattern: str) -> bool:
        """Whether the name, as lower-case words joined by `_`, holds the pattern."""
        words = re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", self.name)).lower()
        return bool(re.search(pattern, words))


@dataclass(frozen=True)
class Sample:
    """`share` is how much of the file it holds."""

    columns: list[SampleColumn]
    share: float

    @property
    def rows(self) -> int:
        return len(self.columns[0].codes)


def distinct_rows(columns: Sequence[SampleColumn]) -> int:
    """How many combinations of their values there are."""
    return len(combinations([c.codes for c in columns], [c.distinct for c in columns], len(columns[0].codes))[1])


def sample_of(path: Path, options: FileOptions) -> Sample:
    with connect() as database, readable([path]):
        table = open_table(database, path, options)
        named = {i: name for i, name in enumerate(table.columns) if name and table.columns.count(name) == 1}
        if not named:
            raise InputError(f"{path} has no column with a name of its own. Give it a header.")
        fields = {f"c{n}": Field(name, "text", str(path)) for n, name in enumerate(named.values())}
        file = stage_table(database, table, [Slot(i) for i in named], options, fields)
        whole = database.row("draft/count_rows", file=file)["rows"]
        if not whole:
            raise InputError(f"{path} has no rows under its header. Export it again, or give --delimiter.")
        size = min(whole, max(MOST_VALUES // len(fields), FEWEST_ROWS))
        rows = database.run("draft/sample", file=file, rows=size, whole=whole).df()
        rows = _without_totals(rows)
        readings = {key: database.run("draft/readings", key=key).df() for key in fields}
        return Sample([_column(column, rows[key], readings[key]) for key, column in file.columns.items()], size / whole)


def _without_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """The run tells totals from levels with care. A sample can spare both."""
    worded = np.zeros(len(rows), dtype=bool)
    for _, texts in rows.items():
        codes, values = pd.factorize(texts, use_na_sentinel=False)
        worded |= np.asarray(values.str.contains(TOTAL.pattern, case=False, na=False))[codes]
    return rows[~worded] if worded.mean() < 0.1 else rows


def _column(column: Column, texts: "pd.Series[Any]", readings: pd.DataFrame) -> SampleColumn:
    codes, values = pd.factorize(texts)
    readings = readings.set_index("text").reindex(values)
    filled = readings["rows"].where(~values.isin(NOTHING), 0)

    def share(name: str) -> float:
        return float(filled[readings[name].notna()].sum() / max(filled.sum(), 1))

    mark, order = max(("with_point", "with_comma"), key=share), max(("day_first", "month_first"), key=share)
    numbers = readings[mark].to_numpy(float, na_value=np.nan)[codes] if share(mark) > 0.9 else None
    dates = pd.Series(readings[order].to_numpy()[codes]) if share(order) > 0.98 else None
    unread = readings[mark].isna() & ~values.isin(["", ".", "-"])
    return SampleColumn(column.name, codes, values, numbers, dates, [] if numbers is None else sorted(values[unread]))
