"""A file of raw policies, staged and coded for a published tariff."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.factors import Factor
from tariff_models.tariff import Tariff, Unseen
from tariff_models.unseen import parent_of, with_average_levels
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.consumers import UNSEEN, level_codes
from tariff_pipeline.published.tariff import Published, PublishedTariff
from tariff_pipeline.reading.formats.opening import open_table
from tariff_pipeline.reading.formats.table import Slot, header_key
from tariff_pipeline.reading.values.conventions import settle_conventions
from tariff_pipeline.reading.values.derived import WHERE, condition_of, passing_where, stage_derived
from tariff_pipeline.reading.values.fields import Coding, Field, Lookup, count_values, lookup, passing
from tariff_pipeline.reading.values.levels import MOST_VALUES, band_names, most_values
from tariff_pipeline.review.data import FactorSpec, FileOptions


@dataclass(frozen=True)
class Check:
    """Notes the rows whose column lies beyond `ends`, or has no 1 in `passes`, or with neither cannot be read."""

    note: str
    key: str
    ends: list[float] | None = None
    passes: Lookup | None = None
    cover: str | None = None


@dataclass
class Coded:
    """One factor of one tariff. An unseen level takes the code `fallback`, or follows the `levels` as an average."""

    key: str
    coding: Coding
    fallback: int | None = None
    levels: int | None = None
    parent: str | None = None


@dataclass
class Part:
    """A peril, or the whole of a tariff without perils. `cover` is the field that says which rows have it."""

    name: str
    cover: str | None
    tariff: Tariff
    factors: dict[str, Coded] = field(default_factory=dict)


def columns_of(published: Published, idle: bool) -> list[str]:
    """Those of the covers and the factors; `idle` adds the factors that change no rate."""
    columns = [condition_of(name) for name in published.parts if published.cover(name)]
    for part in published.parts.values():
        unused = () if idle else part.idle
        columns += [coding["column"] for name, coding in part.codings.items() if name not in unused]
    return list(dict.fromkeys(columns))


class Quotes:
    """`lacking` has the rows of each level that the tariff lacks, by factor, once there is a `plan`."""

    def __init__(
        self, database: Database, published: Published, source: Path, options: FileOptions, passed_on: bool = False
    ) -> None:
        self.database, self.published = database, published
        self.lacking: dict[str, dict[str, int]] = {}
        needed, derivation = columns_of(published, idle=False), published.derivation
        table = open_table(database, source, options, derivation.raw_columns(needed))
        self._keys, fields = dict[tuple[str, bool], str](), dict[str, Field]()
        for number, (peril, part) in enumerate(published.parts.items()):
            for name, coding in part.codings.items():
                key = self._keys.setdefault((coding["column"], bool(coding["bands"])), f"f{len(self._keys)}")
                fields[key] = Field(coding["column"], "banded" if coding["bands"] else "text", f"The factor {name!r}")
            if published.cover(peril):
                fields[f"cover{number}"] = Field(condition_of(peril), "text", f"The cover of {peril}")
        for setting, i, column, _ in self._filters():
            fields[f"{setting}{i}"] = Field(column, "text", f"The review's {setting}")
        fields |= {"passes": Field(WHERE, "text", "The review's where")} if derivation.gives(WHERE) else {}
        # A quote need not say what changes no rate.
        given = {header_key(name) for name in table.columns}
        fields = {
            key: own
            for key, own in fields.items()
            if own.column in needed or given.issuperset(map(header_key, derivation.raw_columns([own.column])))
        }
        kept = [*map(Slot, range(len(table.columns)))] if passed_on else []
        self.file = stage_derived(database, table, fields, options, derivation, kept)
        settle_conventions(database, [self.file], options)

    @cached_property
    def checks(self) -> list[Check]:
        database, file = self.database, self.file
        checks = [Check("unreadable input of an expression", "fault")] if file.has_faults else []
        if "passes" in file.columns:
            note = "filtered out of the review by `where`"
            checks.append(Check(note, "passes", passes=passing_where(database, [file], "")))
        for _, part, cover in self._parts():
            for name, key in self._read(part).items():
                if file.columns[key].role == "banded":
                    checks.append(Check(f"unreadable {name}", key, cover=cover))
                    if ends := part.manifest.get("sources", {}).get(name, {}).get("range"):
                        checks.append(Check(f"{name} outside the fitted range", key, ends=ends, cover=cover))
        for setting, i, column, values in self._filters():
            key = f"{setting}{i}"
            if key in file.columns and (counts := count_values(database, [file], key, MOST_VALUES)):
                passes = passing(database, counts, values, setting)
                checks.append(Check(f"filtered out of the review by {column}", key, passes=passes))
        return checks

    @cached_property
    def notes(self) -> dict[str, list[Check]]:
        """A row gets a note if it fails any of its checks, as those of several perils."""
        notes: dict[str, list[Check]] = {}
        for check in self.checks:
            if check not in notes.setdefault(check.note, []):
                notes[check.note].append(check)
        return notes

    def count_doubts(self, unseen: Unseen) -> dict[str, int]:
        """A number that cannot be read stops the batch only where an unseen level would."""
        database, file = self.database, self.file
        if bad := database.row("rate/unreadable", file=file, numbers=unseen == "error"):
            remedy = "correct them" + ", or give them no rate with --unseen null" * (not bad["ragged"])
            raise InputError(
                f"{file.table.path}, line {bad['line']}: {bad['reason']}. "
                f"{bad['rows']:,} rows cannot be read; {remedy}."
            )
        counts = database.run("rate/count_doubts", file=file, notes=self.notes).fetchall()[0] if self.notes else ()
        return {note: count for note, count in zip(self.notes, counts, strict=True) if count}

    def plan(self, unseen: Unseen) -> dict[str, Any]:
        """Load the terms, and return the values for `sql/rate/rated.sql`."""
        parts = [self._part(name, part, cover, unseen) for name, part, cover in self._parts()]
        if self.lacking and unseen == "error":
            raise InputError(
                f"{self.file.table.path} has levels that the tariff lacks: {describe_unseen(self.lacking)}. Correct "
                "them, or rate them with --unseen null (no rate), --unseen base (as the base level) "
                "or --unseen average."
            )
        for p, part in enumerate(parts):
            for number, table in enumerate(part.tariff.tables):
                terms = pd.DataFrame({"position": np.arange(table.values.size), "value": table.values.ravel()})
                self.database.connection.register("terms", terms)
                self.database.run("rate/set_terms", number=f"{p}_{number}")
        return {"file": self.file, "parts": parts, "notes": self.notes, "expense": self.published.added_to_parts}

    def _part(self, name: str, published: PublishedTariff, cover: str | None, unseen: Unseen) -> Part:
        part, averaged = Part(name, cover, published.tariff), []
        for factor_name, key in self._read(published).items():
            factor, spec = published.tariff.factor(factor_name), published.spec(factor_name)
            codes, rows = self._code(factor, spec, key, cover)
            part.factors[factor.name] = coded = Coded(key, Coding(spec.bounds, lookup(self.database, codes)))
            if rows:
                self.lacking[factor.name] = dict((Counter(self.lacking.get(factor.name, {})) | rows).most_common())
                coded.fallback = factor.code(factor.base) if unseen == "base" else UNSEEN
                if unseen == "average":
                    coded.levels, coded.parent = len(factor.levels), parent_of(published.tariff, factor.name)
                    averaged.append(factor.name)
        if averaged:
            levels, weight = published.portfolio()
            part.tariff = with_average_levels(part.tariff, averaged, part.tariff.codes_of(levels), weight)
        return part

    def _code(
        self, factor: Factor, spec: FactorSpec, key: str, cover: str | None
    ) -> tuple[dict[str, int], Counter[str]]:
        """Each value's code, and the rows with the cover of each level that the tariff lacks."""
        database, file = self.database, self.file
        if spec.bands:
            bands = band_names(spec.bounds)
            numbering = Coding(spec.bounds, lookup(database, {band: n for n, band in enumerate(bands)}))
            found = database.run("rate/count_bands", file=file, key=key, factor=numbering, cover=cover).fetchall()
            counts: Counter[str] | None = Counter({bands[n]: rows for n, rows in found})
        else:
            counts = count_values(database, [file], key, most_values(spec), cover)
        if counts is None:
            raise InputError(
                f"{file.table.path}: {spec.column!r} has far more values than the tariff has levels. Check the column."
            )
        codes, rows = level_codes(factor, spec, counts), Counter[str]()
        for value, (level, code) in codes.items():
            rows[level] += counts[value] * (code == UNSEEN)
        return {value: code for value, (_, code) in codes.items()}, +rows

    def _parts(self) -> Iterator[tuple[str, PublishedTariff, str | None]]:
        for number, (name, part) in enumerate(self.published.parts.items()):
            yield name, part, f"cover{number}" if self.published.cover(name) else None

    def _read(self, part: PublishedTariff) -> dict[str, str]:
        """The field of each factor that the file has."""
        keys = {name: self._keys[own["column"], bool(own["bands"])] for name, own in part.codings.items()}
        return {name: key for name, key in keys.items() if key in self.file.columns}

    def _filters(self) -> Iterator[tuple[str, int, str, list[str]]]:
        for setting in ("filter", "exclude"):
            for i, (column, values) in enumerate(self.published.manifest["review"]["policies"][setting].items()):
                yield setting, i, column, values


def describe_unseen(lacking: dict[str, dict[str, int]]) -> str:
    return "; ".join(
        f"{name} "
        + ", ".join(f"{level!r} ({rows:,} rows)" for level, rows in [*own.items()][:10])
        + (f" and {len(own) - 10:,} more" if len(own) > 10 else "")
        for name, own in lacking.items()
    )
