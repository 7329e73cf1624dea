"""Raw policies in, rates out, in DuckDB."""

import os
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from tariff_models.errors import suggestion
from tariff_models.factors import encode
from tariff_models.frames import Frame, as_frame
from tariff_models.tariff import Tariff, Unseen
from tariff_models.unseen import parent_of, with_average_levels
from tariff_pipeline.database import Database, connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.consumers import UNSEEN, level_codes
from tariff_pipeline.published.tariff import PublishedTariff, load_tariff
from tariff_pipeline.reading.derived import WHERE, passing_where, stage_derived
from tariff_pipeline.reading.fields import (
    Coding,
    Field,
    Lookup,
    Staged,
    count_values,
    lookup,
    passing,
    settle_conventions,
)
from tariff_pipeline.reading.formats import file_options, open_table, readable
from tariff_pipeline.reading.levels import MOST_VALUES, band_names, most_values
from tariff_pipeline.reading.table import Slot, header_key
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.storage.files import put_in_place

PathLike = str | os.PathLike[str]

FORMATS = (".csv", ".csv.gz", ".tsv", ".parquet")


@dataclass(frozen=True)
class Rated:
    """`unseen` has the rows of each level that the tariff lacks, by factor. `doubts` has those of each other note."""

    rows: int
    unseen: dict[str, dict[str, int]]
    doubts: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Check:
    """Notes the rows whose column lies beyond `ends`, or has no 1 in `passes`, or with neither cannot be read."""

    note: str
    key: str
    ends: list[float] | None = None
    passes: Lookup | None = None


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
    """
    added = [column, *([f"{column}_note"] if reading.pop("notes", False) else [])]
    published, source, target = load_tariff(tariff), Path(policies), Path(output)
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
        file = _stage(database, published, source, options, added)
        checks = _checks(database, published, file)
        doubts = _count(database, file, checks, unseen)
        factors, lacking, fallbacks = _code(database, published, file, unseen)
        rates, averaged = _rates(published, factors, list(lacking) if unseen == "average" else [])
        for number, table in enumerate(rates.tables):
            terms = pd.DataFrame({"position": np.arange(table.values.size), "value": table.values.ravel()})
            database.connection.register("terms", terms)
            database.run("rate/set_terms", number=number)
        draft = database.scratch / "rated"
        values = {"file": file, "factors": factors, "tariff": rates, "averaged": averaged, "fallbacks": fallbacks}
        rows = database.run("rate/rate", path=draft, format=suffix, added=added, checks=checks, **values).fetchall()[0][
            0
        ]
        put_in_place(draft, target)
    return Rated(rows, lacking, doubts)


def rate_frame(tariff: PathLike, policies: Frame, *, unseen: Unseen = "error") -> "pd.Series[float]":
    """The rate of each row of raw policies."""
    policies = as_frame(policies)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "policies.parquet"), Path(folder, "rated.parquet")
        published = load_tariff(tariff)
        wanted = set(
            map(header_key, published.derivation.raw_columns([own["column"] for own in published.codings.values()]))
        )
        # The other columns go along only by name, for the message about a missing one.
        columns = {
            str(name): _storable(own) if header_key(str(name)) in wanted else "" for name, own in policies.items()
        }
        pd.DataFrame(columns, policies.index).to_parquet(source, index=False)
        rate_file(tariff, source, target, unseen=unseen, column=" rate of the tariff")
        return pd.Series(pd.read_parquet(target).iloc[:, -1].to_numpy(), policies.index, name="rate")


def _storable(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Parquet cannot hold a column of mixed types."""
    if column.dtype != object and not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if pd.api.types.infer_dtype(column.astype(object)) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    ):
        return column.astype(float)
    codes, levels = encode(column)
    return pd.Series(np.array(levels, dtype=object)[codes], column.index, "str").where(column.notna())


def _stage(
    database: Database, published: PublishedTariff, source: Path, options: FileOptions, added: list[str]
) -> Staged:
    fields = {
        f"f{i}": Field(coding["column"], "banded" if coding["bands"] else "text", f"The factor {name!r}")
        for i, (name, coding) in enumerate(published.codings.items())
    }
    idle, derivation = published.idle, published.derivation
    needed = [own.column for own, name in zip(fields.values(), published.codings, strict=True) if name not in idle]
    table = open_table(database, source, options, derivation.raw_columns(needed))
    for setting in ("filter", "exclude"):
        columns = published.manifest["review"]["policies"][setting]
        fields |= {
            f"{setting}{i}": Field(column, "text", f"The review's {setting}") for i, column in enumerate(columns)
        }
    fields |= {"passes": Field(WHERE, "text", "The review's where")} if derivation.gives(WHERE) else {}
    # A quote need not say what changes no rate.
    given = {header_key(name) for name in table.columns}
    fields = {
        key: own
        for key, own in fields.items()
        if own.column in needed or given.issuperset(map(header_key, derivation.raw_columns([own.column])))
    }
    if taken := [name for name in added if name.lower() in (own.lower() for own in table.columns)]:
        raise InputError(f"{source} already has a column {taken[0]!r}. Name the new one with --column.")
    file = stage_derived(database, table, fields, options, derivation, [*map(Slot, range(len(table.columns)))])
    settle_conventions(database, [file], options)
    return file


def _checks(database: Database, published: PublishedTariff, file: Staged) -> list[Check]:
    checks = [Check("unreadable input of an expression", "fault")] if file.has_faults else []
    if "passes" in file.columns:
        checks.append(
            Check("filtered out of the review by `where`", "passes", passes=passing_where(database, [file], ""))
        )
    for i, name in enumerate(published.codings):
        if (key := f"f{i}") in file.columns and file.columns[key].role == "banded":
            checks.append(Check(f"unreadable {name}", key))
            if ends := published.manifest.get("sources", {}).get(name, {}).get("range"):
                checks.append(Check(f"{name} outside the fitted range", key, ends=ends))
    for setting in ("filter", "exclude"):
        for i, (column, values) in enumerate(published.manifest["review"]["policies"][setting].items()):
            if (key := f"{setting}{i}") in file.columns and (
                counts := count_values(database, [file], key, MOST_VALUES)
            ):
                checks.append(
                    Check(
                        f"filtered out of the review by {column}",
                        key,
                        passes=passing(database, counts, values, setting),
                    )
                )
    return checks


def _count(database: Database, file: Staged, checks: list[Check], unseen: Unseen) -> dict[str, int]:
    """A number that cannot be read stops the batch only where an unseen level would."""
    if bad := database.row("rate/unreadable", file=file, numbers=unseen == "error"):
        remedy = "correct them" + ", or give them no rate with --unseen null" * (not bad["ragged"])
        raise InputError(
            f"{file.table.path}, line {bad['line']}: {bad['reason']}. {bad['rows']:,} rows cannot be read; {remedy}."
        )
    counts = database.run("rate/count_doubts", file=file, checks=checks).fetchall()[0] if checks else ()
    return {check.note: count for check, count in zip(checks, counts, strict=True) if count}


def _code(
    database: Database, published: PublishedTariff, file: Staged, unseen: Unseen
) -> tuple[dict[str, Coding], dict[str, dict[str, int]], dict[str, int]]:
    """How to code each factor, the rows of each level that the tariff lacks, and the code that those take."""
    codings, lacking, fallbacks = {}, {}, {}
    for i, factor in enumerate(published.tariff.factors):
        key, spec = f"f{i}", published.spec(factor.name)
        if key not in file.columns:
            continue
        if spec.bands:
            bands = band_names(spec.bounds)
            numbering = Coding(spec.bounds, lookup(database, {band: n for n, band in enumerate(bands)}))
            found = database.run("rate/count_bands", file=file, column=file.columns[key], factor=numbering).fetchall()
            counts: Counter[str] | None = Counter({bands[n]: rows for n, rows in found})
        else:
            counts = count_values(database, [file], key, most_values(spec))
        if counts is None:
            raise InputError(
                f"{file.table.path}: {spec.column!r} has far more values than the tariff has levels. Check the column."
            )
        codes, rows = level_codes(factor, spec, counts), Counter[str]()
        for value, (level, code) in codes.items():
            rows[level] += counts[value] * (code == UNSEEN)
        codings[key] = Coding(spec.bounds, lookup(database, {value: code for value, (_, code) in codes.items()}))
        if rows.total():
            lacking[factor.name] = dict((+rows).most_common())
            fallbacks[key] = factor.code(factor.base) if unseen == "base" else UNSEEN
    if lacking and unseen == "error":
        raise InputError(
            f"{file.table.path} has levels that the tariff lacks: {describe_unseen(lacking)}. Correct them, or rate "
            "them with --unseen null (no rate), --unseen base (as the base level) or --unseen average."
        )
    return codings, lacking, fallbacks


def _rates(published: PublishedTariff, read: dict[str, Coding], lacking: list[str]) -> tuple[Tariff, dict[str, Any]]:
    """The tariff with average levels for the factors that need them, and where each finds its own."""
    tariff = published.tariff
    keys = {name: f"f{i}" for i, name in enumerate(tariff.names) if f"f{i}" in read}
    averaged = {keys[n]: (len(tariff.factor(n).levels), keys.get(parent_of(tariff, n) or "")) for n in lacking}
    if lacking:
        levels, weight = published.portfolio()
        tariff = with_average_levels(tariff, lacking, tariff.codes_of(levels), weight)
    return tariff, averaged


def describe_unseen(lacking: dict[str, dict[str, int]]) -> str:
    return "; ".join(
        f"{name} "
        + ", ".join(f"{level!r} ({rows:,} rows)" for level, rows in [*own.items()][:10])
        + (f" and {len(own) - 10:,} more" if len(own) > 10 else "")
        for name, own in lacking.items()
    )
