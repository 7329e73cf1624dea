"""A file of raw policies, staged and coded for a published tariff."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from tariff_models.factors import Factor
from tariff_models.tariff import Kind, Tariff, Unseen
from tariff_models.unseen import average_rates
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.cover_rows import PolicyColumns
from tariff_pipeline.published.level_codes import UNSEEN, level_codes, strides_of
from tariff_pipeline.published.plan import Check, FactorPlan, PartPlan, RatingPlan, TablePlan
from tariff_pipeline.published.tariff import Published, PublishedTariff
from tariff_pipeline.reading.formats.opening import file_options, open_table, reporting_damage
from tariff_pipeline.reading.formats.table import Slot, header_key
from tariff_pipeline.reading.values.conventions import settle_conventions
from tariff_pipeline.reading.values.derived import WHERE, condition_lookup, condition_of, stage_derived
from tariff_pipeline.reading.values.fields import Coding, Field, count_values, filter_lookup, lookup
from tariff_pipeline.reading.values.levels import MOST_VALUES, band_names, most_values
from tariff_pipeline.review.data import FactorSpec, FileOptions

MOST_LEVELS_SHOWN = 10


class QuoteOptions(FileOptions):
    """How a file of quotes is written. What neither the caller nor the file says is as in the review's `policies`."""

    policies: FileOptions

    @property
    def in_doubt(self) -> FileOptions:
        return self.policies

    @classmethod
    def of(cls, published: Published, given: dict[str, Any]) -> "QuoteOptions":
        policies = published.manifest["review"]["policies"]
        usual = file_options({key: policies[key] for key in FileOptions.model_fields if policies.get(key)})
        # A code such as 999 that meant "unknown" in the review means it here too.
        options = file_options({"empty_values": usual.empty_values} | given)
        return cls(**options.model_dump(exclude_none=True), policies=usual)


class Part(NamedTuple):
    """A peril, or the whole of a tariff without perils, with the keys of the fields that it reads."""

    number: int
    name: str
    published: PublishedTariff
    factor_keys: dict[str, str]
    cover_key: str | None


class RowFilter(NamedTuple):
    """One column of the review's `filter` or `exclude`, which is the `setting`."""

    key: str
    setting: str
    column: str
    values: list[str]


def columns_of(published: Published, with_idle: bool) -> list[str]:
    """List the columns of a tariff's covers and factors. `with_idle` adds the factors that change no rate."""
    columns = [condition_of(name) for name in published.parts if published.cover(name)]
    for part in published.parts.values():
        left_out = () if with_idle else part.idle
        columns += [coding["column"] for name, coding in part.codings.items() if name not in left_out]
    return list(dict.fromkeys(columns))


class Quotes:
    """A file that is staged in DuckDB with the fields that a tariff reads and, with `keep_columns`, all its columns.

    After `plan`, `unseen_levels` has the number of rows of each level that the tariff lacks, by factor. Rows share a
    fixed expense and a minimum only where `policy` names the columns that tell which are one policy.
    """

    def __init__(
        self,
        database: Database,
        published: Published,
        source: Path,
        options: FileOptions,
        keep_columns: bool = False,
        policy: PolicyColumns | None = None,
    ) -> None:
        self.database = database
        self.published = published
        self.unseen_levels: dict[str, dict[str, int]] = {}
        self._parts = _parts_of(published)
        self._filters = _filters_of(published)
        self._policy = policy or PolicyColumns([], [])

        required, derivation = columns_of(published, with_idle=False), published.derivation
        table = open_table(database, source, options, derivation.raw_columns(required))
        headers = set(map(header_key, table.columns))

        def is_in_file(column: str) -> bool:
            return headers.issuperset(map(header_key, derivation.raw_columns([column])))

        # A quote need not say what changes no rate.
        fields = {
            key: field for key, field in self._fields().items() if field.column in required or is_in_file(field.column)
        }
        kept = [Slot(position) for position in range(len(table.columns))] if keep_columns else []
        self.file = stage_derived(database, table, fields, options, derivation, kept)
        settle_conventions(database, [self.file], options)

    @cached_property
    def notes(self) -> dict[str, list[Check]]:
        """The checks behind each note. Several perils may give one note, and a row gets it if it fails any."""
        notes: dict[str, list[Check]] = {}
        for check in self._checks():
            checks = notes.setdefault(check.note, [])
            if check not in checks:
                checks.append(check)
        return notes

    def refuse_unreadable(self, unseen: Unseen) -> None:
        """Stop at a ragged row. A number that cannot be read stops the batch only where an unseen level would."""
        first = self.database.row("rate/quotes.first_unreadable", file=self.file, stop_at_numbers=unseen == "error")
        if first:
            remedy = "correct them" if first["ragged"] else "correct them, or give them no rate with --unseen null"
            raise InputError(
                f"{self.file.table.path}, line {first['line']}: {first['reason']}. "
                f"{first['rows']:,} rows cannot be read; {remedy}."
            )

    def count_notes(self) -> dict[str, int]:
        """Count the rows of each note that some row gets."""
        if not self.notes:
            return {}
        counts = self.database.run("rate/quotes.count_notes", file=self.file, notes=self.notes).fetchall()[0]
        return {note: count for note, count in zip(self.notes, counts, strict=True) if count}

    def plan(self, unseen: Unseen) -> RatingPlan:
        """Match the file's values to the tariff's levels, and load the tariff's terms into DuckDB."""
        parts = [self._plan_part(part, unseen) for part in self._parts]
        if self.unseen_levels and unseen == "error":
            raise InputError(
                f"{self.file.table.path} has levels that the tariff lacks: {describe_unseen(self.unseen_levels)}. "
                "Correct them, or rate them with --unseen null (no rate), --unseen base (as the base level) "
                "or --unseen average."
            )
        key, period = ([f"{role}{n}" for n in range(len(columns))] for role, columns in self._policy._asdict().items())
        has_key = key and all(field in self.file.columns for field in key)
        policy = PolicyColumns(key, [field for field in period if field in self.file.columns]) if has_key else None
        return RatingPlan(
            file=self.file,
            parts=parts,
            notes=self.notes,
            expense=self.published.added_to_parts,
            minimum=self.published.minimum_rate,
            policy=policy,
        )

    def _fields(self) -> dict[str, Field]:
        """Return all that the tariff could read from a file, by key."""
        fields = {}
        for part in self._parts:
            for name, coding in part.published.codings.items():
                key = part.factor_keys[name]
                fields[key] = Field(coding["column"], "banded" if coding["bands"] else "text", f"The factor {name!r}")
            if part.cover_key:
                fields[part.cover_key] = Field(condition_of(part.name), "text", f"The cover of {part.name}")
        for row_filter in self._filters:
            fields[row_filter.key] = Field(row_filter.column, "text", f"The review's {row_filter.setting}")
        for role, columns in self._policy._asdict().items():
            fields |= {f"{role}{n}": Field(column, "text", f"The policy's {role}") for n, column in enumerate(columns)}
        if self.published.derivation.expression_for(WHERE):
            fields["passes"] = Field(WHERE, "text", "The review's where")
        return fields

    def _factors_in_file(self, part: Part) -> dict[str, str]:
        """Return the key of each of a part's factors that the file has."""
        return {name: key for name, key in part.factor_keys.items() if key in self.file.columns}

    def _checks(self) -> Iterator[Check]:
        database, file = self.database, self.file
        if file.has_faults:
            yield Check("unreadable input of an expression", "fault")
        if "passes" in file.columns:
            yield Check(
                "filtered out of the review by `where`", "passes", passes=condition_lookup(database, [file], "")
            )
        for part in self._parts:
            sources = part.published.manifest.get("sources", {})
            for name, key in self._factors_in_file(part).items():
                if file.columns[key].role != "banded":
                    continue
                yield Check(f"unreadable {name}", key, cover=part.cover_key)
                fitted_range = sources[name].get("range") if name in sources else None
                if fitted_range:
                    yield Check(f"{name} outside the fitted range", key, fitted_range, cover=part.cover_key)
        for key, setting, column, values in self._filters:
            if key in file.columns and (counts := count_values(database, [file], key, MOST_VALUES)):
                passes = filter_lookup(database, counts, values, setting)
                yield Check(f"filtered out of the review by {column}", key, passes=passes)

    def _plan_part(self, part: Part, unseen: Unseen) -> PartPlan:
        tariff = part.published.tariff
        factors = {
            name: self._plan_factor(part, tariff.factor(name), key, unseen)
            for name, key in self._factors_in_file(part).items()
        }
        has_averages = unseen == "average" and any(factor.has_unseen for factor in factors.values())
        averages = self._load_averages(part, factors) if has_averages else None
        tables = self._load_terms(part.number, tariff, factors)
        return PartPlan(part.name, f"rate{part.number}", part.cover_key, factors, tables, averages)

    def _load_averages(self, part: Part, factors: dict[str, FactorPlan]) -> str:
        """Rate the file's combinations of levels that have an unseen one, and return the name of their table."""
        tariff, name = part.published.before_minimum, f"averages{part.number}"
        risks = self.database.run("rate/quotes.unseen_risks", file=self.file, factors=factors).df()
        codes = {factor: np.zeros(len(risks), np.intp) for factor in tariff.names}  # For those that the file lacks.
        codes |= {factor: risks[plan.level_column].to_numpy(np.intp) for factor, plan in factors.items()}
        levels, weight = part.published.portfolio()
        risks[f"average{part.number}"] = average_rates(tariff, codes, tariff.codes_of(levels), weight)
        self.database.connection.register(name, risks)
        return name

    def _plan_factor(self, part: Part, factor: Factor, key: str, unseen: Unseen) -> FactorPlan:
        tariff, spec = part.published.tariff, part.published.spec(factor.name)
        rows_by_value = self._count_values(spec, key, part.cover_key)
        codes, unseen_rows = {}, Counter[str]()
        for value, (level, code) in level_codes(factor, spec, rows_by_value).items():
            codes[value] = code
            unseen_rows[level] += rows_by_value[value] if code == UNSEEN else 0
        column = level_column(part.number, tariff, factor.name)
        coding = Coding(spec.bounds, lookup(self.database, codes))
        plan = FactorPlan(key, coding, level_column=column, code_column=f"rated_{column}")
        if not unseen_rows.total():
            return plan

        # Perils rate the same rows, so each level keeps its largest count.
        largest = Counter(self.unseen_levels.get(factor.name, {})) | unseen_rows
        self.unseen_levels[factor.name] = dict(largest.most_common())
        plan.unseen_code = factor.code(factor.base) if unseen == "base" else UNSEEN
        return plan

    def _count_values(self, spec: FactorSpec, key: str, cover: str | None) -> Counter[str]:
        """Count the covered rows of each value of a field or, if it is banded, of each band."""
        database, file = self.database, self.file
        if spec.bands:
            bands = band_names(spec.bounds)
            by_position = Coding(spec.bounds, lookup(database, {band: number for number, band in enumerate(bands)}))
            counted = database.rows("rate/quotes.count_bands", file=file, key=key, coding=by_position, cover=cover)
            return Counter({bands[row["band"]]: row["rows"] for row in counted})
        counts = count_values(database, [file], key, most_values(spec), cover)
        if counts is None:
            raise InputError(
                f"{file.table.path}: {spec.column!r} has far more values than the tariff has levels. Check the column."
            )
        return counts

    def _load_terms(self, number: int, tariff: Tariff, factors: dict[str, FactorPlan]) -> dict[Kind, list[TablePlan]]:
        """Put each table in a variable. A factor that the file lacks changes no rate, so its first level is used."""
        tables: dict[Kind, list[TablePlan]] = {kind: [] for kind in get_args(Kind)}
        for position, table in enumerate(tariff.tables):
            variable = f"terms_{number}_{position}"
            terms = pd.DataFrame({"position": np.arange(table.values.size), "value": table.values.ravel()})
            self.database.connection.register("terms", terms)
            self.database.run("rate/quotes.set_terms", variable=variable)
            strides = {factors[name].code_column: step for name, step in strides_of(table).items() if name in factors}
            tables[table.kind].append(TablePlan(variable, strides))
        return tables


def _parts_of(published: Published) -> list[Part]:
    """Give each factor and cover the key of a field. Factors share one if they read one column in the same way."""
    keys: dict[tuple[str, bool], str] = {}
    parts = []
    for number, (name, tariff) in enumerate(published.parts.items()):
        factor_keys = {}
        for factor, coding in tariff.codings.items():
            factor_keys[factor] = keys.setdefault((coding["column"], bool(coding["bands"])), f"f{len(keys)}")
        cover_key = f"cover{number}" if published.cover(name) else None
        parts.append(Part(number, name, tariff, factor_keys, cover_key))
    return parts


def _filters_of(published: Published) -> list[RowFilter]:
    policies = published.manifest["review"]["policies"]
    return [
        RowFilter(f"{setting}{number}", setting, column, values)
        for setting in ("filter", "exclude")
        for number, (column, values) in enumerate(policies[setting].items())
    ]


def describe_unseen(unseen_levels: dict[str, dict[str, int]]) -> str:
    """Put the levels that a tariff lacks in words, each with its number of rows."""
    by_factor = []
    for factor, rows_by_level in unseen_levels.items():
        levels = [f"{level!r} ({rows:,} rows)" for level, rows in rows_by_level.items()]
        text = f"{factor} {', '.join(levels[:MOST_LEVELS_SHOWN])}"
        if len(levels) > MOST_LEVELS_SHOWN:
            text += f" and {len(levels) - MOST_LEVELS_SHOWN:,} more"
        by_factor.append(text)
    return "; ".join(by_factor)


def level_column(part: int, tariff: Tariff, factor: str) -> str:
    """Name the column of `rated` that has a factor's code in the part with that number."""
    return f"level{part}_{tariff.names.index(factor)}"


def rate_source_rows(
    database: Database,
    tariff: Published,
    paths: Sequence[Path],
    options: FileOptions,
    levels: Sequence[str] = (),
    policy: PolicyColumns | None = None,
) -> None:
    """Make the table `previous_rates`: each line of a review's policies with its rate, or null where it has none.

    Every line has the whole fixed expense and the minimum, unless `policy` tells which lines share them.
    Each `level_column` in `levels` is kept, with `old_` before its name.
    """
    with reporting_damage(paths):
        for number, path in enumerate(paths):
            plan = Quotes(database, tariff, path, options, policy=policy).plan("null")
            database.run("impact/previous_rates", number=number, levels=levels, **plan)
