"""Stage a file with the columns that a review's expressions derive from its raw ones."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import duckdb

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.table import Role, Slot, Table, header_key
from tariff_pipeline.reading.values.column_formats import ExpressionInput
from tariff_pipeline.reading.values.conventions import settle_conventions
from tariff_pipeline.reading.values.fields import Column, Field, Lookup, StagedFile, lookup, stage_table
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.review.expressions import AS_TEXT, Reference, derivations_for, parse_expression

WHERE = "(where)"  # The derived column that says whether a row passes `where`.
# The role in which a raw column is staged, for each kind that an expression may read it as.
ROLES: dict[str, Role] = {"text": "text", "number": "banded", "integer": "banded", "days": "banded", "date": "date"}
OPEN_USES = ("any", "term")  # Uses of a column that leave its kind to what it holds.


def condition_of(peril: str) -> str:
    """Name the derived column that says whether a row is a peril's.

    The peril is written in hex, since columns' names ignore spacing, and perils' do not.
    """
    return f"(peril {peril.encode().hex()})"


@dataclass
class Derivation:
    """Expressions by the name of the column that each gives. One may read those before it.

    `places` begin the messages about them. `input_formats` says how each raw column is written, by its `header_key`:
    a review finds that out, and a tariff keeps it as the manifest's `expression_inputs`.
    """

    expressions: Mapping[str, str]
    places: Mapping[str, str]
    input_formats: dict[str, ExpressionInput] = field(default_factory=dict)

    def expression_for(self, column: str) -> str | None:
        """Return the name of the expression that gives a column, if one does."""
        return next((name for name in self.expressions if header_key(name) == header_key(column)), None)

    def for_columns(self, columns: Sequence[str]) -> "Derivation":
        """Keep only the expressions that these columns need."""
        return Derivation(derivations_for(self.expressions, list(columns), header_key), self.places, self.input_formats)

    def inputs(self) -> list[tuple[str, Reference]]:
        """List the references to raw columns, each after the name of its expression."""
        inputs = []
        earlier = set()
        for name, text in self.expressions.items():
            for reference in parse_expression(text).references:
                if header_key(reference.column) not in earlier:
                    inputs.append((name, reference))
            earlier.add(header_key(name))
        return inputs

    def readings(self) -> list[tuple[str, str]]:
        """List each way in which a raw column is read, once, as its `header_key` and its kind."""
        readings = ((header_key(reference.column), self.kind(name, reference)) for name, reference in self.inputs())
        return list(dict.fromkeys(readings))

    def raw_columns(self, columns: Sequence[str]) -> list[str]:
        """List the columns that a file must have, to give these."""
        not_derived = [column for column in columns if not self.expression_for(column)]
        inputs = [reference.column for _, reference in self.for_columns(columns).inputs()]
        return list(dict.fromkeys(not_derived + inputs))

    def kind(self, name: str, reference: Reference) -> str:
        """Say how a raw column is read at one place in the expression `name`. The kinds are the keys of `ROLES`."""
        written = self._written_kind(reference)
        if reference.use == "integer" and written == "number":
            return "number"
        if reference.use not in OPEN_USES:
            return reference.use
        if written == "date" or (written == "text" and reference.use == "any"):
            return written
        # Only whole days can be added to a date.
        has_dates = any(self._written_kind(other) == "date" for reader, other in self.inputs() if reader == name)
        return "days" if written == "integer" and has_dates and reference.use == "term" else "number"

    def compiled(self, raw: Mapping[tuple[str, str], str], derived: str) -> dict[str, str]:
        """Write each expression as SQL.

        `raw` has the SQL for each of the `readings`. `derived` is that for an earlier expression, with `{}` for its
        number.
        """
        compiled: dict[str, str] = {}
        earlier: dict[str, str] = {}
        for number, (name, text) in enumerate(self.expressions.items()):

            def column_sql(reference: Reference, name: str = name) -> str:
                key = header_key(reference.column)
                if key not in earlier:
                    return raw[key, self.kind(name, reference)]
                return AS_TEXT.format(earlier[key]) if reference.use == "text" else earlier[key]

            compiled[name] = parse_expression(text).sql(column_sql)
            earlier[header_key(name)] = derived.format(number)
        return compiled

    def _written_kind(self, reference: Reference) -> str:
        return str(self.input_formats[header_key(reference.column)]["kind"])


class Input(NamedTuple):
    """A raw column, read as one kind. In SQL, its value is `input<number>`, and what is wrong `fault<number>`."""

    number: int
    key: str
    kind: str
    column: Column
    format: ExpressionInput


class CompiledExpression(NamedTuple):
    """An expression's SQL, and the numbers of the inputs that it rests on."""

    name: str
    sql: str
    inputs: list[int]


def stage_derived(
    database: Database,
    table: Table,
    fields: Mapping[str, Field],
    options: FileOptions,
    derivation: Derivation,
    passed_on: Sequence[Slot] = (),
) -> StagedFile:
    """Stage the fields of a table, any of which may be a derived column, and after them the slots `passed_on`.

    The view's `fault` names an unreadable input of the shared fields, and `<prefix>fault` one of a peril's.
    """
    derivation = derivation.for_columns([wanted.column for wanted in fields.values()])
    plain_fields = {key: wanted for key, wanted in fields.items() if not derivation.expression_for(wanted.column)}
    raw_fields = plain_fields | _input_fields(derivation)
    dates = _inputs_of_dates(derivation, fields)
    read_as_dates = dates | {header_key(read.column) for _, read in derivation.inputs() if read.use == "date"}
    slots = []
    for key, wanted in raw_fields.items():
        is_tentative = key not in fields and header_key(wanted.column) not in read_as_dates
        slots.append(Slot(table.position(wanted.column, wanted.place), wanted.role, is_tentative))
    raw = stage_table(database, table, [*slots, *passed_on], options, raw_fields)
    if not derivation.expressions:
        return raw

    inputs = _settle_inputs(database, raw, derivation, options, dates)
    compiled = derivation.compiled({(read.key, read.kind): f"input{read.number}" for read in inputs}, "derived{}")
    expressions = [CompiledExpression(name, sql, _inputs_of(derivation, [name])) for name, sql in compiled.items()]
    _try_expressions(database, raw, inputs, expressions, derivation.places)

    # The view's slots are the fields, what is passed on, and the texts and dates that the expressions read.
    derived_slots = {name: f"derived{number}" for number, name in enumerate(compiled)}
    outputs = []
    for key, wanted in fields.items():
        name = derivation.expression_for(wanted.column)
        outputs.append(derived_slots[name] if name else raw.columns[key].slot)
    outputs += [f"c{len(slots) + number}" for number in range(len(passed_on))]
    commas = {read.key for read in inputs if read.column.convention == ","}
    staged = StagedFile(table, f"derived_{uuid.uuid4().hex}", has_faults=True, commas=commas)
    for key in dict.fromkeys(read.key for read in inputs if read.format["kind"] in ("text", "date")):
        label = raw.columns[f"text {key}"]
        staged.inputs.append(replace(label, slot=f"c{len(outputs)}"))
        outputs.append(label.slot)

    inputs_by_prefix = {}
    for prefix in dict.fromkeys(["", *(wanted.prefix for wanted in fields.values())]):
        columns = [wanted.column for wanted in fields.values() if wanted.prefix == prefix]
        inputs_by_prefix[prefix] = _inputs_of(derivation, columns)
    database.run(
        "read/derived.stage",
        view=staged.view,
        raw_view=raw.view,
        inputs=inputs,
        expressions=expressions,
        outputs=outputs,
        inputs_by_prefix=inputs_by_prefix,
    )
    staged.describe(database, fields, options)
    for key, column in staged.columns.items():
        column.is_derived = key not in plain_fields
    return staged


def condition_lookup(database: Database, files: Sequence[StagedFile], place: str, key: str = "passes") -> Lookup:
    """Make a look-up that gives 1 for the rows that meet the condition in a field. As in SQL, null fails."""
    sql_type = files[0].columns[key].type
    if sql_type != "BOOLEAN":
        raise InputError(f"{place}: This gives {sql_type}, not true or false. Give a condition, such as `premium > 0`.")
    return lookup(database, {"true": 1, "false": 0, "": 0})


def _input_fields(derivation: Derivation) -> dict[str, Field]:
    """Ask for each raw column as text, and in every other role that it may be read in, under `<role> <key>`."""
    return {
        f"{role} {header_key(reference.column)}": Field(reference.column, role, derivation.places[name])
        for name, reference in derivation.inputs()
        for role in ("text", "banded", "date")
        if reference.use in OPEN_USES or role in ("text", ROLES.get(reference.use))
    }


def _inputs_of_dates(derivation: Derivation, fields: Mapping[str, Field]) -> set[str]:
    """Return the keys of the raw columns that a derived date is made of. There a stored number may stand for a day."""
    dates = [wanted.column for wanted in fields.values() if wanted.role == "date"]
    for text in derivation.expressions.values():
        dates += [reference.column for reference in parse_expression(text).references if reference.use == "date"]
    inputs = derivation.for_columns(dates).inputs()
    return {header_key(reference.column) for _, reference in inputs if reference.use in OPEN_USES}


def _settle_inputs(
    database: Database, raw: StagedFile, derivation: Derivation, options: FileOptions, dates: set[str]
) -> list[Input]:
    """Find how each raw column is written, where that is not yet known, and settle its convention."""
    formats = derivation.input_formats
    for _, reference in derivation.inputs():
        key = header_key(reference.column)
        if key not in formats:
            is_date = key in dates and raw.columns[f"date {key}"].kind == "date"
            formats[key] = {"kind": "date"} if is_date else _format_of(database, raw, raw.columns[f"text {key}"])
    inputs = [
        Input(number, key, kind, column=raw.columns[f"{ROLES[kind]} {key}"], format=formats[key])
        for number, (key, kind) in enumerate(derivation.readings())
    ]
    columns_in_use = {f"{read.column.role} {read.column.slot}": read.column for read in inputs}
    settle_conventions(database, [StagedFile(raw.table, raw.view, columns_in_use)], options)
    return inputs


def _format_of(database: Database, file: StagedFile, column: Column) -> ExpressionInput:
    """Find a column's `kind`, and what a reader with types would lose: leading zeros, and how truths are spelled."""
    counts = database.row("read/derived.count_kinds", view=file.view, column=column)
    nearly_all = 0.9 * counts["filled"]
    if column.kind == "date" or counts["dates"] > nearly_all > counts["numbers"]:
        return {"kind": "date"}
    if column.kind == "number" or (counts["numbers"] > nearly_all and not counts["has_codes"]):
        return {"kind": "number" if counts["has_fractions"] else "integer"}
    spellings = {truth: counts[f"spellings_of_{truth}"] or [] for truth in ("true", "false")}
    truths = {truth: texts[0] for truth, texts in spellings.items() if len(texts) == 1}
    return {"kind": "text", "is_code": bool(counts["has_codes"]), "truths": truths}


def _inputs_of(derivation: Derivation, columns: list[str]) -> list[int]:
    """Return the numbers of the inputs that some columns rest on, directly or through earlier expressions."""
    used = {
        (header_key(reference.column), derivation.kind(name, reference))
        for name, reference in derivation.for_columns(columns).inputs()
    }
    return [number for number, reading in enumerate(derivation.readings()) if reading in used]


def _try_expressions(
    database: Database,
    raw: StagedFile,
    inputs: list[Input],
    expressions: list[CompiledExpression],
    places: Mapping[str, str],
) -> None:
    """Compute one expression after another on all rows, so that a failure is reported at the one that has it."""
    for count, expression in enumerate(expressions, start=1):
        so_far = expressions[:count]
        try:
            database.run("read/derived.try_last", raw_view=raw.view, inputs=inputs, expressions=so_far).fetchall()
        except (duckdb.ProgrammingError, duckdb.DataError, duckdb.NotSupportedError) as error:
            reason = str(error).splitlines()[0]
            for read in reversed(inputs):  # So that input10 is replaced before input1.
                reason = reason.replace(f"input{read.number}", read.column.name)
            raise InputError(f"{places[expression.name]}: This fails on {raw.table.path.name}. {reason}") from None
