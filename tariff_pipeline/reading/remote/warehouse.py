"""The rows of a query, streamed from a database through ADBC. The URL's secret leaves this module in no message."""

import os
import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from tariff_pipeline.database import connect
from tariff_pipeline.database import name as quoted
from tariff_pipeline.errors import InputError, TariffError
from tariff_pipeline.progress import told_by
from tariff_pipeline.reading.formats.table import literal_glob
from tariff_pipeline.reading.formats.typed import TypedTable
from tariff_pipeline.review import Review

Result = TypeVar("Result")

POSTGRESQL = "postgresql"
DRIVERS = {"postgres": POSTGRESQL, "grpc": "flightsql", "file": "sqlite"}


class Warehouse:
    def __init__(self, review: Review, table: str, year: int) -> None:
        source = getattr(review, table)
        self._place, variable = review.place(table, "query"), source.connection_env
        self.query, self._watch = (
            re.sub(r"[;\s]+$", "", own or "").replace("{year}", str(year)) for own in (source.query, source.watch)
        )
        self._url, place = os.environ.get(variable, "").strip(), review.place(table, "connection_env")
        if not (scheme := re.match(r"([a-z]+)(\+\w+)?:/", self._url)):
            problem = "holds no URL" if self._url else "is not set"
            raise InputError(
                f"{place}: The variable {variable} {problem}. Set it as in postgresql://user:password@host/db."
            )
        self._driver = DRIVERS.get(scheme[1], scheme[1])
        if self._driver == POSTGRESQL:  # SQLAlchemy's URLs name their driver, as in postgresql+psycopg.
            self._url = POSTGRESQL + self._url[scheme.end() - 2 :]
        try:
            self._api = import_module(f"adbc_driver_{self._driver}.dbapi")
        except ImportError:
            package = '"tariff-pipeline[postgres]"' if self._driver == POSTGRESQL else f"adbc-driver-{self._driver}"
            raise InputError(f"{place}: To read this database: pip install {package}") from None

    def extract(self, path: Path) -> dict[str, Any]:
        """Write the rows to a Parquet file, and return their number and fingerprint."""
        with connect(path.parent) as database:
            sent = database.scratch / "sent.parquet"
            decimals, source = self._ask(lambda cursor: self._stream(cursor, sent)), [literal_glob(sent)]
            casts = {}
            for column in decimals:
                size = database.row("read/decimal_digits", parquet=source, column=column)
                digits = max(size["whole"] + size["decimals"], 18)
                casts[column] = f"DECIMAL({digits}, {size['decimals']})" if digits <= 38 else "DOUBLE"
            database.run("read/store_extract", parquet=source, casts=casts, path=path)
            return TypedTable(database, path, [path]).fingerprint(database)

    def signature(self) -> str:
        """Changes when the rows do. It is computed in the database, and one row comes back."""
        hashes = ", sum(hashtext(q::text))" * (self._driver == POSTGRESQL)
        query = self._watch or f"SELECT count(*){hashes} FROM ({self.query}\n) AS q"

        def rows(cursor: Any) -> str:
            cursor.execute(query)
            return repr(cursor.fetchall())

        return self._ask(rows)

    def _stream(self, cursor: Any, path: Path) -> list[str]:
        """Returns the columns of decimals that arrived as text."""
        decimals = self._postgresql_decimals(cursor) if self._driver == POSTGRESQL else []
        cursor.execute(self.query)
        batches, rows = cursor.fetch_record_batch(), 0
        schema = pa.schema((own.name, getattr(own.type, "storage_type", own.type)) for own in batches.schema)
        self._require_distinct(schema.names)
        with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer, told_by(lambda: f"{rows:,} rows"):
            for batch in batches:
                writer.write_batch(pa.record_batch([getattr(own, "storage", own) for own in batch.columns], schema))
                rows += batch.num_rows
        return decimals

    def _postgresql_decimals(self, cursor: Any) -> list[str]:
        """The driver sends money as whole cents, and types that it does not know as their bytes."""
        nothing = f"SELECT * FROM ({self.query}\n) AS q LIMIT 0"
        cursor.execute(nothing)
        schema = cursor.fetch_arrow_table().schema
        self._require_distinct(schema.names)
        types = ", ".join(f"pg_typeof(q.{quoted(name)})::text AS t{n}" for n, name in enumerate(schema.names))
        cursor.execute(f"SELECT {types} FROM (SELECT) AS one LEFT JOIN ({nothing}) AS q ON true")
        decimals = []
        for field, kind in zip(schema, cursor.fetchall()[0], strict=True):
            sent = getattr(field.type, "storage_type", field.type)
            if kind in ("money", "interval") or "binary" in str(sent) or pa.types.is_nested(sent):
                cast = "numeric" if kind == "money" else "text"
                raise InputError(f"{self._place}: {field.name!r} is of type {kind}. Select it as {field.name}::{cast}.")
            if kind == "numeric" or b"numeric" in (field.metadata or {}).values():
                decimals += [field.name] * pa.types.is_string(sent)
        return decimals

    def _require_distinct(self, names: list[str]) -> None:
        lower = [name.lower() for name in names]
        if twice := [name for name in names if lower.count(name.lower()) > 1]:
            raise InputError(f"{self._place}: The query gives two columns named {twice[0]!r}. Rename one with AS.")

    def _ask(self, question: Callable[[Any], Result]) -> Result:
        try:
            with self._api.connect(self._url) as connection, connection.cursor() as cursor:
                if self._driver == POSTGRESQL:
                    cursor.execute("SET TRANSACTION READ ONLY")
                return question(cursor)
        except TariffError:
            raise
        except Exception as error:
            wrong_query = isinstance(error, self._api.ProgrammingError) and str(error.sqlstate).startswith(
                ("42", "22", "25")
            )
            reason = self._without_secrets(str(error))
        # Raised out here, so that the driver's own error is not chained to it.
        if wrong_query:
            raise InputError(f"{self._place}: The database refused the query: {reason} Correct it.")
        raise TariffError(f"{self._place}: The database could not be read: {reason} Nothing was stored; run again.")

    def _without_secrets(self, message: str) -> str:
        """A driver may quote a piece of a password that it took for a host or a port."""
        rest = self._url.partition("://")[2]
        secrets = [
            rest.rpartition("@")[0].partition(":")[2],
            *re.findall(r"(?i)(?:pass|pwd|token|secret|key)\w*=([^&;]*)", rest),
        ]
        secrets += map(unquote, secrets.copy())
        pieces = {piece for own in secrets for piece in (own, *re.split(r"[@:/?#%&=]", own)) if piece}
        hidden = [re.escape(p) if len(p) > 3 else rf"\b{re.escape(p)}\b" for p in sorted(pieces, key=len, reverse=True)]
        return " ".join(re.sub("|".join([re.escape(self._url), *hidden]), "***", message).split())[:400]
