"""Read a user's table: convert it to pandas, and take columns of numbers from it."""

from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.factors import column_of


class ArrowStream(Protocol):
    """Any table that can stream itself as Arrow, such as a Polars frame."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Frame: TypeAlias = pd.DataFrame | ArrowStream


def as_frame(table: Frame) -> pd.DataFrame:
    """A pandas frame as it is; a Polars frame, an Arrow table or anything else that streams Arrow, converted."""
    if isinstance(table, pd.DataFrame):
        return table
    kind = type(table).__name__
    ending = "; call collect() first." if kind == "LazyFrame" else "."
    refusal = ModelError(f"A {kind} is not a table. Give a pandas or Polars DataFrame, or an Arrow table{ending}")
    if not hasattr(table, "__arrow_c_stream__"):
        raise refusal
    import pyarrow as pa

    try:
        arrow = pa.table(table)
    except (pa.ArrowException, TypeError, ValueError):
        raise refusal from None
    columns = [_pandas_dictionary(c) if pa.types.is_dictionary(c.type) else c for c in arrow.columns]
    # As floats, long integer codes beside a null would lose digits.
    frame: pd.DataFrame = pa.table(columns, names=arrow.column_names).to_pandas(integer_object_nulls=True)
    return frame


def finite_numbers(frame: pd.DataFrame, name: str) -> Floats:
    """A column as floats; refuses dates, durations, gaps and anything else that is not a finite number."""
    column = column_of(frame, name)
    kind = pd.api.types.infer_dtype(column.head(1000).dropna().astype(object))
    # pandas would turn these into counts of microseconds.
    if kind.startswith(("time", "date", "period")):
        remedy = "Give years, as in `(end - start).dt.days / 365.25`; add a day if the end date is covered."
        raise ModelError(f"Column {name!r} holds {'durations' if 'delta' in kind else 'dates'}, not numbers. {remedy}")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    finite = np.isfinite(numbers)
    if not finite.all():
        row = int(np.argmin(finite))
        raise ModelError(
            f"Column {name!r} holds {column.iloc[row]} in row {frame.index[row]}, which is not a finite "
            f"number (rows like it: {np.count_nonzero(~finite):,}). Correct them; use fillna(0) where "
            "empty means none."
        )
    return numbers


def _pandas_dictionary(column: Any) -> Any:
    """An Arrow dictionary column in types that pandas takes. Polars has unsigned codes into string views."""
    import pyarrow as pa

    ordered = column.type.ordered
    value_type = pa.large_string() if pa.types.is_string_view(column.type.value_type) else column.type.value_type
    chunks = [
        pa.DictionaryArray.from_arrays(
            chunk.indices.cast(pa.int32()), chunk.dictionary.cast(value_type), ordered=ordered
        )
        for chunk in column.chunks
    ]
    return pa.chunked_array(chunks, pa.dictionary(pa.int32(), value_type, ordered))
