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
from tariff_pipeline.published.cover_rows import expense_warnings, policy_columns
from tariff_pipeline.published.quotes import QuoteOptions, Quotes, columns_of
from tariff_pipeline.published.quotes import describe_unseen as describe_unseen
from tariff_pipeline.published.tariff import load_tariff
from tariff_pipeline.reading.formats.opening import reporting_damage
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.storage.files import put_in_place
from tariff_pipeline.urls import local_path

PathLike = str | os.PathLike[str]

OUTPUT_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".parquet")
UNLIKELY_COLUMN = " rate of the tariff"  # A frame may have a column `rate` already.


@dataclass(frozen=True)
class Rated:
    """What `rate_file` found in the policies.

    Attributes
    ----------
    rows : int
        The number of rows that were written.
    unseen : dict
        For each factor, the levels that the tariff lacks, each with its number of rows.
    doubts : dict
        The number of rows with each other note, such as "age outside the fitted range".
    warnings : list of str
        Warnings about the whole file.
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
    """Rate a file of raw policies, and write it out in the same order with a column of rates.

    With perils, each has a column too, such as `rate_fire`, and `rate_to_minimum` has what a minimum rate adds. The
    file need not fit in memory. Where the review's policies had a row for each cover, the rows that share its key, and
    its year or start, pay the fixed expense once, and together at least the minimum.

    Parameters
    ----------
    tariff : str or path
        The published tariff, as for `load_tariff`.
    policies : str or path
        A file in any format that a review reads. It needs the columns of the tariff's factors and covers, as the
        review's source had them: bands, groups and derived columns are applied here.
    output : str or path
        The file to write, which ends in .csv, .csv.gz, .tsv or .parquet.
    unseen : {"error", "null", "base", "average"}, default "error"
        What happens at a level that the tariff lacks: an error, no rate, the base level's relativity, or the risk's
        mean rate over the levels of the latest year's portfolio. A number that cannot be read is an error with "error",
        and gives no rate with the others.
    column : str, default "rate"
        The name of the new column.
    **reading : optional
        The review file's options for reading a file, such as `decimal` or `date_format`. Where the file leaves one in
        doubt, the review's own applies. Beside them, `notes=True` adds a column that says which rows are unseen,
        unreadable, filtered or outside the fitted range.

    Returns
    -------
    Rated
        The number of rows, and counts of those that deserve a look.

    Raises
    ------
    InputError
        If the tariff or the policies cannot be read, if a column is missing or the new one exists already, or at an
        unseen level with `unseen="error"`. Nothing is written then.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from tariff_pipeline import rate_file
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     output = pathlib.Path(folder, "rated.csv")
    ...     rated = rate_file("tests/fixtures/format_1", "tests/fixtures/format_1/policies.csv", output)
    ...     print(output.read_text().splitlines()[0])
    zone,age,exposure,claims,amount,rate
    >>> rated.rows, rated.unseen
    (5, {})
    """
    note_column = f"{column}_note" if reading.pop("notes", False) else None
    source = local_path(policies, "The file of policies")
    target = local_path(output, "The output")
    published = load_tariff(tariff)
    suffix = next((suffix for suffix in OUTPUT_SUFFIXES if target.name.lower().endswith(suffix)), None)
    if not suffix:
        raise InputError(f"{target}: End the output's name in {', '.join(OUTPUT_SUFFIXES)}.")
    if target.resolve() == source.resolve() or target.is_dir():
        raise InputError(f"{target} is a folder, or the policies' own file. Give the output another name.")
    if unseen not in get_args(Unseen):
        raise InputError(f"`unseen` cannot be {unseen!r}. {suggestion(unseen, get_args(Unseen))}")
    if unseen == "average" and published.is_manual:
        raise InputError(f"{published.label} is a manual, and has no portfolio to average over. Use `null` or `base`.")
    options = QuoteOptions.of(published, reading)

    target.parent.mkdir(parents=True, exist_ok=True)
    with connect(target.parent) as database, reporting_damage([source]):
        quotes = Quotes(
            database, published, source, options, keep_columns=True, policy=policy_columns(published.manifest)
        )
        headers = {header.lower() for header in quotes.file.table.columns}
        peril_columns = [f"{column}_{peril}" for peril in published.parts if peril]
        if peril_columns and published.minimum_rate:
            peril_columns.append(f"{column}_to_minimum")
        for new_column in (*peril_columns, column, note_column):
            if new_column is not None and new_column.lower() in headers:
                raise InputError(f"{source} already has a column {new_column!r}. Name the new one with --column.")
        quotes.refuse_unreadable(unseen)
        rows_by_note = quotes.count_notes()
        plan = quotes.plan(unseen)
        draft = database.scratch / "rated"
        written = database.run(
            "rate/quotes.write_rated",
            path=draft,
            suffix=suffix,
            rate_column=column,
            note_column=note_column,
            unseen_levels=quotes.unseen_levels,
            **plan,
        )
        rows = written.fetchall()[0][0]
        put_in_place(draft, target)
    return Rated(
        rows, quotes.unseen_levels, rows_by_note, [] if plan["policy"] else expense_warnings(published.manifest)
    )


def rate_frame(tariff: PathLike, policies: Frame, *, unseen: Unseen = "error") -> "pd.Series[float]":
    """Return the rate of each row of raw policies.

    Parameters
    ----------
    tariff : str or path
        The published tariff, as for `load_tariff`.
    policies : DataFrame
        A pandas or Polars frame, or an Arrow table. It needs the columns of the tariff's factors and covers, as the
        review's source had them: bands, groups and derived columns are applied here.
    unseen : {"error", "null", "base", "average"}, default "error"
        What happens at a level that the tariff lacks, as for `rate_file`.

    Returns
    -------
    Series
        The rates for one unit of the target's weight, with the frame's index; NaN where a row has no rate. With
        perils it is the sum of those that a row has, and the fixed expense. No policy pays less than a minimum rate.

    Raises
    ------
    InputError
        If the tariff cannot be opened or a column is missing; with `unseen="error"`, also at an unseen level or a
        number that cannot be read.

    Warns
    -----
    UserWarning
        If every row gets the fixed expense or the minimum, though the review's policies had a row for each cover. Rows
        that have the review's key pay it once, as for `rate_file`.

    Examples
    --------
    >>> import pandas as pd
    >>> from tariff_pipeline import rate_frame
    >>> quotes = pd.DataFrame({"zone": ["North", "East", "Nowhere"], "age": [45, 22, 45]})
    >>> rate_frame("tests/fixtures/format_1", quotes, unseen="null").round(2).tolist()
    [100.0, 300.0, nan]
    """
    policies = as_frame(policies)
    published = load_tariff(tariff)
    key, period = policy_columns(published.manifest) or ([], [])
    raw_columns = published.derivation.raw_columns([*columns_of(published, with_idle=True), *key, *period])
    wanted = set(map(header_key, raw_columns))
    # The other columns go along only by name, for the message about a missing one.
    columns = {
        str(name): _storable(values) if header_key(str(name)) in wanted else "" for name, values in policies.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "policies.parquet"), Path(folder, "rated.parquet")
        pd.DataFrame(columns, policies.index).to_parquet(source, index=False)
        rated = rate_file(tariff, source, target, unseen=unseen, column=UNLIKELY_COLUMN)
        for warning in rated.warnings:
            warnings.warn(warning, stacklevel=2)
        return pd.Series(pd.read_parquet(target).iloc[:, -1].to_numpy(), policies.index, name="rate")


def _storable(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Give a column one type, since Parquet cannot hold mixed ones."""
    if column.dtype != object and not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = pd.api.types.infer_dtype(column.astype(object))
    if kind == "integer" and column.astype(float).abs().max() < 2**63:  # A float would lose a long key's last digits.
        return column.astype(object).astype("Int64")
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    codes, levels = encode(column)
    return pd.Series(np.array(levels, dtype=object)[codes], column.index, "str").where(column.notna())
