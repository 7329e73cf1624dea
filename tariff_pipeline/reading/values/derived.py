"""Stage a file with the columns that a review derives from its own."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import duckdb

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.table import Role, Slot, Table, header_key
from tariff_pipeline.reading.values.conventions import settle_conventions
from tariff_pipeline.reading.values.fields import Column, Field, Lookup, Staged, lookup, stage_table
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.review.expressions import AS_TEXT, Reference, needed, parsed

WHERE = "(where)"  # The derived column that says whether a row passes `where`.
ROLES: dict[str, Role] = {"text": "text", "number": "banded", "integer": "banded", "days": "banded", "date": "date"}


def condition_of(peril: str) -> str:
    """The derived column that says whether a row is a peril's. Columns' names ignore spacing, and perils' do not."""
    return f"(peril {peril.encode().hex()})"


@dataclass
class Derivation:
    """`places` begin the messages. `held` has how each raw column is written: a review finds it, a tariff keeps it."""

    expressions: Mapping[str, str]
    places: Mapping[str, str]
    held: dict[str, dict[str, Any]] = field(default_factory=dict)

    def gives(self, column: str) -> str | None:
        return next((name for name in self.expressions if header_key(name) == header_key(column)), None)

    def for_columns(self, columns: Sequence[str]) -> "Derivation":
        return Derivation(needed(self.expressions, list(columns), header_key), self.places, self.held)

    def inputs(self) -> list[tuple[str, Reference]]:
        """Each derived column's references to raw ones."""
        found, earlier = [], set()
        for name, text in self.expressions.items():
            found += [(name, own) for own in parsed(text).references if header_key(own.column) not in earlier]
            earlier.add(header_key(name))
        return found

    def raw_columns(self, columns: Sequence[str]) -> list[str]:
        """Those that a file must have, to give these."""
        inputs = [own.column for _, own in self.for_columns(columns).inputs()]
        return list(dict.fromkeys([*(column for column in columns if not self.gives(column)), *inputs]))

    def kind(self, name: str, reference: Reference) -> str:
        """How a raw column is read at one place in an expression."""
        held: str = self.held[header_key(reference.column)]["kind"]
        if reference.use == "integer" and held == "number":
            return "number"
        if reference.use not in ("any", "term"):
            return reference.use
        if held == "date" or (held == "text" and reference.use == "any"):
            return held
        # Only whole days can be added to a date.
        dated = any(self.held[header_key(own.column)]["kind"] == "date" for at, own in self.inputs() if at == name)
        return "days" if held == "integer" and dated and reference.use == "term" else "number"

    def compiled(self, raw: Mapping[tuple[str, str], str], derived: str) -> dict[str, str]:
        """Each expression's SQL, from that of the raw columns by key and kind, and a pattern for earlier ones."""
        found: dict[str, str] = {}
        earlier: dict[str, str] = {}
        for number, (name, text) in enumerate(self.expressions.items()):

            def column(own: Reference, name: str = name) -> str:
                if (key := header_key(own.column)) not in earlier:
                    return raw[key, self.kind(name, own)]
                return AS_TEXT.format(earlier[key]) if own.use == "text" else earlier[key]

            found[name] = parsed(text).sql(column)
            earlier[header_key(name)] = derived.format(number)
        return found


def stage_derived(
    database: Database,
    table: Table,
    fields: Mapping[str, Field],
    options: FileOptions,
    derivation: Derivation,
    passed_on: Sequence[Slot] = (),
) -> Staged:
    """As `stage_table`, where a field may be a derived column.

    The view's `fault` names an unreadable input of the shared fields, and `<owner>fault` one of that owner's.
    """
    derivation = derivation.for_columns([own.column for own in fields.values()])
    plain = {key: own for key, own in fields.items() if not derivation.gives(own.column)}
    inputs = {
        f"{role} {header_key(own.column)}": Field(own.column, role, derivation.places[name])
        for name, own in derivation.inputs()
        for role in ("text", "banded", "date")
        if own.use in ("any", "term") or role in ("text", ROLES.get(own.use))
    }
    slots = [Slot(table.position(own.column, own.place), own.role) for own in (plain | inputs).values()]
    raw = stage_table(database, table, [*slots, *passed_on], options, plain | inputs)
    if not derivation.expressions:
        return raw

    for _, own in derivation.inputs():
        if (key := header_key(own.column)) not in derivation.held:
            derivation.held[key] = _held_by(database, raw, raw.columns[f"text {key}"])
    read = {(header_key(own.column), derivation.kind(name, own)): None for name, own in derivation.inputs()}
    columns = {(key, kind): raw.columns[f"{ROLES[kind]} {key}"] for key, kind in read}
    settle_conventions(
        database, [Staged(table, raw.view, {f"{own.role} {own.slot}": own for own in columns.values()})], options
    )
    sql = derivation.compiled({own: f"input{number}" for number, own in enumerate(read)}, "derived{}")

    def inputs_of(names: list[str]) -> list[int]:
        used = derivation.for_columns(names).inputs()
        return sorted({[*read].index((header_key(own.column), derivation.kind(name, own))) for name, own in used})

    owners = dict.fromkeys(["", *(own.owner for own in fields.values())])
    owned = {owner: inputs_of([own.column for own in fields.values() if own.owner == owner]) for owner in owners}
    expressions = [(text, inputs_of([name])) for name, text in sql.items()]
    written = [(kind, column, derivation.held[key]) for (key, kind), column in columns.items()]
    values = {"raw": raw, "inputs": written, "owned": owned}
    for count, name in enumerate(sql, 1):
        try:
            database.run("read/try_derived", expressions=expressions[:count], **values).fetchall()
        except (duckdb.ProgrammingError, duckdb.DataError, duckdb.NotSupportedError) as error:
            reason = str(error).splitlines()[0]
            for number, column in reversed(list(enumerate(columns.values()))):
                reason = reason.replace(f"input{number}", column.name)
            raise InputError(f"{derivation.places[name]}: This fails on {table.path.name}. {reason}") from None

    position = {name: f"derived{number}" for number, name in enumerate(sql)}
    outputs = [
        raw.columns[key].slot if key in plain else position[str(derivation.gives(own.column))]
        for key, own in fields.items()
    ]
    outputs += [f"c{len(slots) + number}" for number in range(len(passed_on))]
    staged = Staged(table, f"derived_{uuid.uuid4().hex}", has_faults=True)
    staged.commas = {key for (key, _), column in columns.items() if column.convention == ","}
    for key in dict.fromkeys(key for key, _ in read if derivation.held[key]["kind"] in ("text", "date")):
        staged.inputs.append(replace(label := raw.columns[f"text {key}"], slot=f"c{len(outputs)}"))
        outputs.append(label.slot)
    database.run("read/stage_derived", view=staged.view, expressions=expressions, outputs=outputs, **values)
    staged.describe(database, fields, options)
    for key, column in staged.columns.items():
        column.is_derived = key not in plain
    return staged


def _held_by(database: Database, file: Staged, column: Column) -> dict[str, Any]:
    """Its `kind`, and what a reader with types would lose: leading zeros, and the spellings of true and false."""
    found = database.row("read/kind_of_column", file=file, column=column)
    if column.kind == "date" or found["dates"] > 0.9 * found["filled"] > found["numbers"]:
        return {"kind": "date"}
    if column.kind == "number" or (found["numbers"] > 0.9 * found["filled"] and not found["codes"]):
        return {"kind": "number" if found["fractions"] else "integer"}
    truths = {word: found[word][0] for word in ("true", "false") if len(found[word] or ()) == 1}
    return {"kind": "text", "is_code": bool(found["codes"]), "truths": truths}


def passing_where(database: Database, files: Sequence[Staged], place: str, key: str = "passes") -> Lookup:
    """1 for the rows that meet the condition in a field. As in SQL, a condition that is null fails."""
    if (kind := files[0].columns[key].type) != "BOOLEAN":
        raise InputError(f"{place}: This gives {kind}, not true or false. Give a condition, such as `premium > 0`.")
    return lookup(database, {"true": 1, "false": 0, "": 0})
