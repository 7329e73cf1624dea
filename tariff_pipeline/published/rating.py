"""Raw policies in, rates out, in DuckDB."""

import os
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from tariff_models.errors import suggestion
from tariff_models.factors import encode
from tariff_models.frames import Frame, as_frame
from tariff_models.tariff import Unseen
from tariff_pipeline.database import connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.consumers import rating_warnings
from tariff_pipeline.published.quotes import Quotes, columns_of
from tariff_pipeline.published.quotes import describe_unseen as describe_unseen
from tariff_pipeline.published.tariff import load_tariff
from tariff_pipeline.reading.formats.opening import file_options, readable
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.storage.files import put_in_place
from tariff_pipeline.urls import local_path

PathLike = str | os.PathLike[str]

FORMATS = (".csv", ".csv.gz", ".tsv", ".parquet")


@dataclass(frozen=True)
class Rated:
    """`unseen` has the rows of each level that the tariff lacks, by factor. `doubts` has those of each other note.

    `warnings` are about the whole file.
    """

    rows: int
    unseen: dict[str, dict[str, int]]
    doubts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def rate_file(
    tariff: PathLike,
    policies: PathLike,
    output: PathLike,
    *,
    unseen: Unseen = "error",
    column: str = "rate",
    **reading: Any,
) -> Rated:
    """Write the policies, in order, with their rates. `reading` options are the review file's, such as `decimal`.

    `notes=True` adds a column that says which rows are unseen, unreadable, filtered or outside the fitted range.
    With perils, each has a column too.
    """
    note = f"{column}_note" if reading.pop("notes", False) else None
    source, target = local_path(policies, "The file of policies"), local_path(output, "The output")
    published = load_tariff(tariff)
    if not (suffix := next((s for s in FORMATS if target.name.lower().endswith(s)), "")):
        raise InputError(f"{target}: End the output's name in {', '.join(FORMATS)}.")
    if target.resolve() == source.resolve() or target.is_dir():
        raise InputError(f"{target} is a folder, or the policies' own file. Give the output another name.")
    if unseen not in get_args(Unseen):
        raise InputError(f"`unseen` cannot be {unseen!r}. {suggestion(unseen, get_args(Unseen))}")
    # A code such as 999 that meant "unknown" in the review means it here too.
    options = file_options({"empty_values": published.manifest["review"]["policies"]["empty_values"]} | reading)

    target.parent.mkdir(parents=True, exist_ok=True)
    with connect(target.parent) as database, readable([source]):
        quotes = Quotes(database, published, source, options, passed_on=True)
        added = [*(f"{column}_{peril}" for peril in published.parts if peril), column, *filter(None, [note])]
        if taken := [name for name in added if name.lower() in (own.lower() for own in quotes.file.table.columns)]:
            raise InputError(f"{source} already has a column {taken[0]!r}. Name the new one with --column.")
        doubts = quotes.count_doubts(unseen)
        values, draft = quotes.plan(unseen), database.scratch / "rated"
        rows = database.run(
            "rate/rate", path=draft, format=suffix, column=column, note=note, lacking=quotes.lacking, **values
        ).fetchall()[0][0]
        put_in_place(draft, target)
    return Rated(rows, quotes.lacking, doubts, rating_warnings(published.manifest))


def rate_frame(tariff: PathLike, policies: Frame, *, unseen: Unseen = "error") -> "pd.Series[float]":
    """The rate of each row of raw policies."""
    policies = as_frame(policies)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "policies.parquet"), Path(folder, "rated.parquet")
        published = load_tariff(tariff)
        wanted = set(map(header_key, published.derivation.raw_columns(columns_of(published, idle=True))))
        # The other columns go along only by name, for the message about a missing one.
        columns = {
            str(name): _storable(own) if header_key(str(name)) in wanted else "" for name, own in policies.items()
        }
        pd.DataFrame(columns, policies.index).to_parquet(source, index=False)
        for warning in rate_file(tariff, source, target, unseen=unseen, column=" rate of the tariff").warnings:
            warnings.warn(warning, stacklevel=2)
        return pd.Series(pd.read_parquet(target).iloc[:, -1].to_numpy(), policies.index, name="rate")


def _storable(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Parquet cannot hold a column of mixed types."""
    if column.dtype != object and not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if pd.api.types.infer_dtype(column.astype(object)) in ("integer", "floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    codes, levels = encode(column)
    return pd.Series(np.array(levels, dtype=object)[codes], column.index, "str").where(column.notna())
