"""A version's `rate.sql`: one SELECT with which DuckDB or PostgreSQL rates raw quotes, without our code.

The records here are the values of the template `sql/rate/portable.sql`.
"""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import get_args

from tariff_models.errors import listed
from tariff_models.factors import MISSING, Factor
from tariff_models.tariff import Kind, Tariff
from tariff_pipeline.database import literal, render
from tariff_pipeline.database import name as quoted
from tariff_pipeline.published.coding import PublishedSpec, derivation_of
from tariff_pipeline.published.cover_rows import PolicyColumns, expense_warnings, policy_charges, policy_columns
from tariff_pipeline.published.level_codes import UNSEEN, CodedTariff, level_codes, strides_of
from tariff_pipeline.published.manifest import ManifestBody
from tariff_pipeline.published.portable_expressions import NotPortableError, Value, portable
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.column_formats import ExpressionInput
from tariff_pipeline.reading.values.derived import condition_of
from tariff_pipeline.review.expressions import Reference, parse_expression
from tariff_pipeline.review.section import FULL_WIDTH

# The code points that Python's str.split takes for a space, beside the space itself. U+3000 is the last.
OTHER_SPACES = [code for code in range(0x3001) if chr(code).isspace() and chr(code) != " "]
TYPE_OF_KIND = {"number": "double", "days": "integer"}  # Where an input's type is not named like its kind.


@dataclass(frozen=True)
class SqlInput:
    """A column that an expression reads, and the kind of value that it is read as."""

    kind: str
    source: ExpressionInput

    @property
    def column(self) -> str:
        return _column_of_quotes(self.source["header"])


@dataclass(frozen=True)
class SqlFactor:
    """How a column gives the code of a factor's level: by `bounds` if it is banded, and else by `spellings`."""

    column: str
    bounds: list[float] = field(default_factory=list)
    band_codes: list[int] = field(default_factory=list)  # The last is that of a missing value.
    has_decimal_comma: bool = False
    spellings: dict[str, int] = field(default_factory=dict)
    others: int = UNSEEN  # The code of a value that is not among the spellings.
    case_sensitive: bool = False
    lower_case: dict[str, str] = field(default_factory=dict)  # Of each capital beyond ASCII.


@dataclass(frozen=True)
class SqlTable:
    """A table's terms, flat and joined by commas. `strides` has the number and the stride of each of its factors."""

    terms: str
    strides: list[tuple[int, int]]


@dataclass(frozen=True)
class SqlPart:
    """A peril, or the whole of a tariff without perils. `factors` are numbers in the query's list of factors."""

    name: str
    rate_column: str
    factors: list[int]
    tables: dict[Kind, list[SqlTable]]
    cover: str | None


@dataclass(frozen=True)
class SqlDerivation:
    """The inputs of a tariff's expressions, and each expression's SQL by the key of its name.

    `unproven` is the first part of them on which PostgreSQL is not known to agree. The SQL is then DuckDB's alone.
    """

    inputs: list[SqlInput]
    expressions: dict[str, str]
    unproven: str | None = None
    knows_inputs: bool = True  # A manual may use a derived column that no review has read. It then has no rate.sql.

    @property
    def engines(self) -> list[str]:
        if not self.knows_inputs:
            return []
        return ["duckdb"] if self.unproven else ["duckdb", "postgresql"]

    @property
    def notes(self) -> list[str]:
        if not self.unproven:
            return []
        part = " ".join(self.unproven.split())
        return [
            f"rate.sql runs only in DuckDB, and fails in PostgreSQL, which may compute `{part[:200]}` in another way. "
            "docs/inputs.md lists what runs in both."
        ]


def rating_sql(manifest: ManifestBody, parts: Mapping[str, CodedTariff]) -> str:
    """Write the query. `parts` are the perils by their names, or the one tariff under an empty name."""
    derivation, policy = sql_derivation(manifest), policy_columns(manifest)
    derived = {key: f"derived{number}.value" for number, key in enumerate(derivation.expressions)}
    remarks = expense_warnings(manifest)
    if policy:
        columns = " ".join(listed([*policy.key, *policy.period]).split())
        charges = " and the ".join(policy_charges(manifest))
        remarks = [f"Rows that share {columns} are one policy, and pay the {charges} once. Without a key, each pays."]
    factors: list[SqlFactor] = []  # Perils share those that they code alike.
    sql_parts: list[SqlPart] = []
    for name, part in parts.items():
        numbers = {}
        for factor in part.tariff.factors:
            sql_factor = _sql_factor(part, factor, derived)
            if sql_factor not in factors:
                factors.append(sql_factor)
            numbers[factor.name] = factors.index(sql_factor)
        cover = derived.get(header_key(condition_of(name)))
        tables = _sql_tables(part.tariff, numbers)
        sql_parts.append(SqlPart(name, f"perils.rate{len(sql_parts)}", list(numbers.values()), tables, cover))
    return render(
        "rate/portable",
        remarks=derivation.notes + remarks,
        only_duckdb=bool(derivation.unproven),
        inputs=derivation.inputs,
        derived=list(derivation.expressions.values()),
        policy=_policy_sql(manifest, derived),
        factors=factors,
        parts=sql_parts,
        has_perils="" not in parts,
        expense=manifest.get("fixed_expense"),
        minimum=manifest.get("minimum_rate"),
        empty_values=manifest["review"]["policies"]["empty_values"],
        other_spaces=OTHER_SPACES,
        full_width="".join(map(chr, FULL_WIDTH)),
        narrow="".join(map(chr, FULL_WIDTH.values())),
    )


def sql_derivation(manifest: ManifestBody) -> SqlDerivation:
    """Write the expressions that the factors, the covers and the policy's key need."""
    columns = [factor["coding"]["column"] for factor in manifest["factors"]]
    columns += map(condition_of, manifest.get("perils", {}))
    if policy := policy_columns(manifest):
        columns += [*policy.key, *policy.period]
    derivation = derivation_of(manifest).for_columns(columns)
    if any(header_key(reference.column) not in derivation.input_formats for _, reference in derivation.inputs()):
        return SqlDerivation([], {}, knows_inputs=False)
    raw = {reading: f"inputs.value{number}" for number, reading in enumerate(derivation.readings())}
    inputs = [SqlInput(kind, manifest["expression_inputs"][key]) for key, kind in raw]
    earlier: dict[str, Value] = {}
    expressions = {}
    try:
        for number, (name, text) in enumerate(derivation.expressions.items()):

            def column(reference: Reference, name: str = name) -> Value:
                key = header_key(reference.column)
                if key in earlier:
                    return earlier[key]
                kind = derivation.kind(name, reference)
                return Value(raw[key, kind], TYPE_OF_KIND.get(kind, kind))

            value = portable(parse_expression(text), column)
            expressions[header_key(name)] = value.sql
            earlier[header_key(name)] = Value(f"derived{number}.value", value.type)
    except NotPortableError as error:
        compiled = derivation.compiled(raw, "derived{}.value")
        return SqlDerivation(inputs, {header_key(name): sql for name, sql in compiled.items()}, unproven=str(error))
    return SqlDerivation(inputs, expressions)


def _policy_sql(manifest: ManifestBody, derived: Mapping[str, str]) -> PolicyColumns | None:
    """Write the columns that tell which rows are one policy. One that the quotes lack is null, by way of JSON."""

    def sql_of(column: str) -> str:
        header = manifest["policy_headers"].get(column, column)
        return derived.get(header_key(column)) or f"(to_json(risk) ->> {literal(header)})"

    policy = policy_columns(manifest)
    return PolicyColumns([*map(sql_of, policy.key)], [*map(sql_of, policy.period)]) if policy else None


def _sql_tables(tariff: Tariff, factor_numbers: Mapping[str, int]) -> dict[Kind, list[SqlTable]]:
    tables: dict[Kind, list[SqlTable]] = {kind: [] for kind in get_args(Kind)}
    for table in tariff.merged().tables:
        terms = ",".join(map(repr, table.values.ravel().tolist()))
        strides = [(factor_numbers[name], stride) for name, stride in strides_of(table).items()]
        tables[table.kind].append(SqlTable(terms, strides))
    return tables


def _sql_factor(part: CodedTariff, factor: Factor, derived: Mapping[str, str]) -> SqlFactor:
    """Describe how the query finds a factor's level. `derived` has the SQL of the derived columns, by their keys."""
    spec, source = part.spec(factor), part.manifest["sources"][factor.name]
    column = derived.get(header_key(str(spec.column))) or _column_of_quotes(str(source["header"]))
    if spec.bands:
        band_codes = [code for _, code in level_codes(factor, spec, {}).values()]
        return SqlFactor(column, spec.bounds, band_codes, has_decimal_comma=source["decimal"] == ",")
    spellings = _spellings(factor, spec)
    lower_case = {} if spec.case_sensitive else _lower_case_beyond_ascii("".join(spellings))
    others = factor.code(spec.others) if spec.others else UNSEEN
    return SqlFactor(
        column, spellings=spellings, others=others, case_sensitive=spec.case_sensitive, lower_case=lower_case
    )


def _spellings(factor: Factor, spec: PublishedSpec) -> dict[str, int]:
    """Return the code of each known spelling, with accents both composed and not: SQL has no common way to compose."""
    members = [member for group in spec.groups.values() for member in group]
    values = dict.fromkeys([*factor.levels, *spec.groups, *members, "", MISSING], 1)
    code_by_key = {spec.key(value): code for value, (_, code) in level_codes(factor, spec, values).items()}
    spellings = {"": UNSEEN}  # Keeps the list from being empty.
    for key, code in code_by_key.items():
        if code != UNSEEN or spec.others:
            spellings[unicodedata.normalize("NFC", key)] = code
            spellings[unicodedata.normalize("NFD", key)] = code
    return spellings


def _lower_case_beyond_ascii(text: str) -> dict[str, str]:
    """Map the capitals of a text's letters to those letters, since some databases lower only ASCII."""
    letters = {letter.upper(): letter for letter in text if not letter.isascii()}
    return {
        capital: letter
        for capital, letter in sorted(letters.items())
        if len(capital) == 1 and capital != letter and capital.lower() == letter
    }


def _column_of_quotes(header: str) -> str:
    return f"risk.{quoted(header)}"
