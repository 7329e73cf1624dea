"""The rows of a query, streamed from a database through ADBC. The URL's secret leaves this module in no message."""

import math
import os
import re
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from tariff_pipeline.database import connect, render
from tariff_pipeline.database import name as quoted
from tariff_pipeline.errors import InputError, TariffError
from tariff_pipeline.progress import reporting
from tariff_pipeline.reading.formats.table import literal_glob
from tariff_pipeline.reading.formats.typed import RowsFingerprint, TypedTable
from tariff_pipeline.reading.remote.waiting import Call
from tariff_pipeline.review import Review

Result = TypeVar("Result")

POSTGRESQL = "postgresql"
DRIVERS = {"postgres": POSTGRESQL, "grpc": "flightsql", "file": "sqlite"}  # For schemes not named after theirs.
# The classes of SQLSTATE that blame the query: its syntax or rights, its data, and writing in a read-only transaction.
QUERY_FAULTS = ("42", "22", "25")
FEWEST_DECIMAL_DIGITS = 18
MOST_DECIMAL_DIGITS = 38  # DuckDB's limit.
PATIENCE_SECONDS = 25  # Twice this is within the minute that Dagster gives a sensor.
MOST_WATCH_SECONDS = 600
TOKEN = re.compile(r"""(?P<comment>--[^\n]*|/\*.*?\*/)|'[^']*'|"[^"]*"|\S""", re.DOTALL)


class Warehouse:
    """The database and the query that a review gives for `policies` or `claims`."""

    def __init__(self, review: Review, table: str, year: int) -> None:
        source = getattr(review, table)
        self.query = _statement_for(source.query, year)
        self._watch = _statement_for(source.watch, year)
        self._place = review.place(table, "query")

        variable = source.connection_env
        place = review.place(table, "connection_env")
        self._url = os.environ.get(variable, "").strip()
        scheme = re.match(r"([a-z]+)(\+\w+)?:/", self._url)
        if not scheme:
            problem = "holds no URL" if self._url else "is not set"
            raise InputError(
                f"{place}: The variable {variable} {problem}. Set it as in postgresql://user:password@host/db."
            )
        self._driver = DRIVERS.get(scheme[1], scheme[1])
        if self._driver == POSTGRESQL:  # SQLAlchemy's URLs name their driver, as in postgresql+psycopg.
            self._url = f"{POSTGRESQL}:/{self._url[scheme.end() :]}"
            if "keepalives" not in self._url:  # Or a lost network is noticed only after two hours.
                self._url = self._url.rstrip("?&")
                has_parameters = "?" in re.sub(r"://[^/@]*@", "", self._url)  # A password may hold the sign too.
                self._url += f"{'&' if has_parameters else '?'}keepalives_idle=60"
        try:
            self._dbapi = import_module(f"adbc_driver_{self._driver}.dbapi")
        except ImportError:
            package = '"tariff-pipeline[postgres]"' if self._driver == POSTGRESQL else f"adbc-driver-{self._driver}"
            raise InputError(f"{place}: To read this database: pip install {package}") from None

    def extract(self, path: Path) -> RowsFingerprint:
        """Write the query's rows to a Parquet file, and return their number and hash."""
        with connect(path.parent) as database:
            received = database.scratch / "sent.parquet"
            decimal_columns = self._with_cursor(lambda cursor: self._stream(cursor, received))
            parquet = [literal_glob(received)]
            casts = {}
            for column in decimal_columns:
                digits = database.row("read/typed.decimal_digits", parquet=parquet, column=column)
                casts[column] = _decimal_type(digits["before_point"], digits["after_point"])
            database.run("read/typed.store_extract", parquet=parquet, casts=casts, path=path)
            return TypedTable(database, path, parquet=[path]).fingerprint(database)

    def signature(self) -> str:
        """Return a text that changes when the rows do. It is computed in the database, and one row comes back."""
        summary = "count(*), sum(hashtext(q::text))" if self._driver == POSTGRESQL else "count(*)"
        query = self._watch or f"SELECT {summary} FROM ({self.query}\n) AS q"

        def result_as_text(cursor: Any) -> str:
            cursor.execute(f"{query}\n")  # The driver puts it in brackets, so a last comment must end.
            # Python's dates cannot hold infinity.
            columns = [c.cast(pa.string()) if _is_date(c.type) else c for c in cursor.fetch_arrow_table().columns]
            return repr(list(zip(*(column.to_pylist() for column in columns), strict=True)))

        return self._with_cursor(result_as_text, MOST_WATCH_SECONDS)

    def _stream(self, cursor: Any, path: Path) -> list[str]:
        """Write the rows to Parquet as they arrive, and return the columns of decimals that came as text."""
        query, decimal_columns = self._for_postgresql(cursor) if self._driver == POSTGRESQL else (self.query, [])
        cursor.execute(query)
        batches = cursor.fetch_record_batch()
        schema = pa.schema((field.name, _storage_type(field)) for field in batches.schema)
        self._require_distinct(schema.names)
        rows = 0
        with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer, reporting(lambda: f"{rows:,} rows"):
            for batch in batches:
                columns = [getattr(column, "storage", column) for column in batch.columns]
                writer.write_batch(pa.record_batch(columns, schema))
                rows += batch.num_rows
        return decimal_columns

    def _for_postgresql(self, cursor: Any) -> tuple[str, list[str]]:
        """Return the query to run, and the columns of decimals that will come as text. Refuse types that would change.

        The driver sends money as whole cents, types that it does not know as their bytes, and infinity as a past day.
        """
        without_rows = f"SELECT * FROM ({self.query}\n) AS q LIMIT 0"
        cursor.execute(without_rows)
        schema = cursor.fetch_arrow_table().schema
        self._require_distinct(schema.names)
        type_names = ", ".join(f"pg_typeof(q.{quoted(name)})::text AS t{i}" for i, name in enumerate(schema.names))
        cursor.execute(f"SELECT {type_names} FROM (SELECT) AS one LEFT JOIN ({without_rows}) AS q ON true")
        decimal_columns = []
        for field, type_name in zip(schema, cursor.fetchall()[0], strict=True):
            arrow_type = _storage_type(field)
            if type_name in ("money", "interval") or "binary" in str(arrow_type) or pa.types.is_nested(arrow_type):
                cast = "numeric" if type_name == "money" else "text"
                raise InputError(
                    f"{self._place}: {field.name!r} is of type {type_name}. Select it as {field.name}::{cast}."
                )
            is_decimal = type_name == "numeric" or b"numeric" in (field.metadata or {}).values()
            if is_decimal and pa.types.is_string(arrow_type):
                decimal_columns.append(field.name)
        columns = {field.name: _is_date(field.type) for field in schema}
        return render("read/typed.with_finite_dates", query=self.query, is_date_by_column=columns), decimal_columns

    def _require_distinct(self, names: list[str]) -> None:
        lower = [name.lower() for name in names]
        if repeated := [name for name in names if lower.count(name.lower()) > 1]:
            raise InputError(f"{self._place}: The query gives two columns named {repeated[0]!r}. Rename one with AS.")

    def _with_cursor(self, action: Callable[[Any], Result], most_seconds: float = math.inf) -> Result:
        """Connect and call `action` with a cursor. The driver's errors become ours, without the URL's secrets."""
        cursors = []

        def connect_and_act() -> Result:
            with self._dbapi.connect(self._url) as connection, connection.cursor() as cursor:
                if self._driver == POSTGRESQL:
                    cursor.execute("SET TRANSACTION READ ONLY")
                cursors.append(cursor)
                return action(cursor)

        try:
            call = Call(connect_and_act)
            try:
                self._wait_for(call, is_connected=lambda: bool(cursors), most_seconds=most_seconds)
            except BaseException:
                if cursors:  # Or the server would go on with the query.
                    Call(cursors[0].adbc_cancel).ends_within(2)
                raise
            return call.result()
        except TariffError:
            raise
        except Exception as error:
            is_refused = isinstance(error, self._dbapi.ProgrammingError) and str(error.sqlstate)[:2] in QUERY_FAULTS
            reason = self._without_secrets(str(error))
        # Raised out here, so that the driver's error is not chained to it.
        if is_refused:
            raise InputError(f"{self._place}: The database refused the query: {reason} Correct it.")
        raise TariffError(f"{self._place}: The database could not be read: {reason} Nothing was stored; run again.")

    def _wait_for(self, call: Call[Any], is_connected: Callable[[], bool], most_seconds: float) -> None:
        """Wait for a slow query, but not for a silent server. A second connection tells them apart, even if refused."""
        start = time.monotonic()
        while not call.ends_within(PATIENCE_SECONDS):
            if time.monotonic() - start > most_seconds:
                raise TimeoutError(f"It gave no result in {most_seconds:.0f} seconds. Give a cheaper `watch`.")
            if self._driver == POSTGRESQL:
                probe = Call(lambda: self._dbapi.connect(self._url).close())
                is_answering = probe.ends_within(PATIENCE_SECONDS) and is_connected()
                if not (is_answering or call.ends_within(1)):
                    raise TimeoutError("The server does not answer. Check its address, and that it is running.")

    def _without_secrets(self, message: str) -> str:
        """Mask the URL, its password and its tokens in a message.

        Their pieces are masked too: a driver may quote a piece of a password that it took for a host or a port.
        """
        after_scheme = self._url.partition("://")[2]
        password = after_scheme.rpartition("@")[0].partition(":")[2]
        secrets = [password, *re.findall(r"(?i)(?:pass|pwd|token|secret|key)\w*=([^&;]*)", after_scheme)]
        secrets += [unquote(secret) for secret in secrets]
        pieces = {piece for secret in secrets for piece in (secret, *re.split(r"[@:/?#%&=]", secret)) if piece}
        patterns = [re.escape(self._url)]
        for piece in sorted(pieces, key=len, reverse=True):
            # A short piece is masked only where it is a whole word.
            patterns.append(re.escape(piece) if len(piece) > 3 else rf"\b{re.escape(piece)}\b")
        masked = re.sub("|".join(patterns), "***", message)
        return " ".join(masked.split())[:400]


def _statement_for(text: str | None, year: int) -> str:
    """Fill in the year, and drop a closing semicolon with any comment after it, so that the rest can be a subquery."""
    text = text or ""
    tokens = [token for token in TOKEN.finditer(text) if not token["comment"]]
    while tokens and tokens[-1][0] == ";":
        text = text[: tokens.pop().start()]
    return text.rstrip().replace("{year}", str(year))


def _is_date(arrow_type: Any) -> bool:
    return bool(pa.types.is_date(arrow_type) or pa.types.is_timestamp(arrow_type))


def _storage_type(field: Any) -> Any:
    """Return an Arrow field's type; for a driver's extension type, the plain type under it."""
    return getattr(field.type, "storage_type", field.type)


def _decimal_type(before_point: int, after_point: int) -> str:
    digits = max(before_point + after_point, FEWEST_DECIMAL_DIGITS)
    return f"DECIMAL({digits}, {after_point})" if digits <= MOST_DECIMAL_DIGITS else "DOUBLE"
