"""Some rows of a file, with each column as text, as numbers and as dates."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_pipeline.database import connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.fields import Column, Field, stage_table
from tariff_pipeline.reading.formats import open_table
from tariff_pipeline.reading.table import Slot
from tariff_pipeline.review.data import FileOptions

SAMPLE_ROWS = 200_000
NOTHING = ["", "NA", "N/A", "NaN", "nan", "NULL", "."]


@dataclass(frozen=True, eq=False)
class SampleColumn:
    """`numbers` is None unless nearly all values are numbers."""

    name: str
    texts: "pd.Series[str]"
    numbers: "pd.Series[float] | None"
    is_date: bool

    @cached_property
    def distinct(self) -> int:
        return self.texts.nunique()

    @cached_property
    def is_nothing(self) -> "pd.Series[bool]":
        return self.texts.isin(NOTHING) if self.numbers is None else self.numbers.fillna(0) == 0

    @cached_property
    def is_whole(self) -> bool:
        return self.numbers is not None and bool((self.numbers.dropna() % 1 == 0).all())

    def is_called(self, pattern: str) -> bool:
        """Whether the name, as lower-case words joined by `_`, holds the pattern."""
        words = re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", self.name)).lower()
        return bool(re.search(pattern, words))


def sample_of(path: Path, options: FileOptions) -> list[SampleColumn]:
    with connect() as database:
        table = open_table(database, path, options)
        named = {i: name for i, name in enumerate(table.columns) if name and table.columns.count(name) == 1}
        fields = {f"c{n}": Field(name, "text", str(path)) for n, name in enumerate(named.values())}
        file = stage_table(database, table, [Slot(i) for i in named], options, fields)
        rows = database.run("draft/sample", file=file, rows=SAMPLE_ROWS).df()
        if rows.empty:
            raise InputError(f"{path} has no rows under its header. Export it again, or give --delimiter.")
        return [
            _column(column, rows[key], database.run("draft/readings", key=key).df())
            for key, column in file.columns.items()
        ]


def _column(column: Column, texts: "pd.Series[Any]", readings: pd.DataFrame) -> SampleColumn:
    filled = readings[~readings["text"].isin(NOTHING)].set_index("text")

    def share(name: str) -> float:
        return float(filled["rows"][filled[name].notna()].sum() / max(filled["rows"].sum(), 1))

    mark = max(("with_point", "with_comma"), key=share)
    numbers = texts.map(filled[mark]).astype(float) if share(mark) > 0.98 else None
    return SampleColumn(column.name, texts, numbers, is_date=share("as_date") > 0.98)
