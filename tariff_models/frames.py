"""Tables from other libraries, as pandas frames."""

from typing import Any, Protocol, TypeAlias

import pandas as pd

from tariff_models.errors import ModelError


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Frame: TypeAlias = pd.DataFrame | ArrowStream


def as_frame(table: Frame) -> pd.DataFrame:
    """A pandas frame as it is; a Polars frame, an Arrow table or anything else that streams Arrow, converted."""
    if isinstance(table, pd.DataFrame):
        return table
    kind = type(table).__name__
    refusal = ModelError(
        f"A {kind} is not a table. Give a pandas or Polars DataFrame, or an Arrow table"
        + ("; call collect() first." if kind == "LazyFrame" else ".")
    )
    if not hasattr(table, "__arrow_c_stream__"):
        raise refusal
    import pyarrow as pa

    try:
        arrow = pa.table(table)
    except (pa.ArrowException, TypeError, ValueError):
        raise refusal from None
    columns = []
    for field, column in zip(arrow.schema, arrow.columns, strict=True):
        if pa.types.is_dictionary(field.type):
            # Polars has unsigned codes into string views, which pandas cannot take.
            values = pa.large_string() if pa.types.is_string_view(field.type.value_type) else field.type.value_type
            parts = [
                pa.DictionaryArray.from_arrays(
                    part.indices.cast(pa.int32()), part.dictionary.cast(values), ordered=field.type.ordered
                )
                for part in column.chunks
            ]
            column = pa.chunked_array(parts, pa.dictionary(pa.int32(), values, field.type.ordered))
        columns.append(column)
    # As floats, long integer codes beside a null would lose digits.
    frame: pd.DataFrame = pa.table(columns, names=arrow.column_names).to_pandas(integer_object_nulls=True)
    return frame
