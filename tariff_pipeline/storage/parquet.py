"""Parquet tables that carry their format version and origin."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tariff_pipeline.versions import FORMAT_VERSION


def write_table(path: Path, frame: pd.DataFrame, origin: Mapping[str, object]) -> None:
    """Write a table with its origin. Categorical columns are stored as plain text, which every reader knows."""
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1).replace_schema_metadata(None)
    texts = [
        column.name
        for column in table.schema
        if pa.types.is_dictionary(column.type) or pa.types.is_large_string(column.type)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        path.open("wb") as file,
        pq.ParquetWriter(
            file, table.schema, store_schema=False, use_dictionary=texts, write_statistics=False
        ) as writer,
    ):
        writer.write_table(table)
        writer.add_key_value_metadata(
            {"tariff.format_version": str(FORMAT_VERSION), "tariff.origin": json.dumps(dict(origin))}
        )


def read_table(path: Path, categorical: tuple[str, ...] = ()) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Read a table and its origin. The columns named in `categorical` are read as categories."""
    with path.open("rb") as handle:
        metadata = pq.read_metadata(handle)
        coded = [name for name in categorical if name in metadata.schema.names]
        threads = metadata.num_rows > 50_000  # For fewer rows, threads cost more than they save.
        table = pq.ParquetFile(handle, metadata=metadata, read_dictionary=coded).read(use_threads=threads)
    return table.to_pandas(use_threads=threads), json.loads((metadata.metadata or {}).get(b"tariff.origin", b"{}"))
