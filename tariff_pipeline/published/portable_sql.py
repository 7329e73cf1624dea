"""A version's `rate.sql`: one SELECT with which DuckDB or PostgreSQL rates raw quotes, without our code.

The records here are the values of the template `sql/rate/portable.sql`.
"""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import get_args

from tariff_models.factors import MISSING, Factor
from tariff_models.tariff import Kind, Tariff
from tariff_pipeline.database import name as quoted
from tariff_pipeline.database import render
from tariff_pipeline.published.coding import derivation_of
from tariff_pipeline.published.level_codes import UNSEEN, CodedTariff, level_codes, strides_of
from tariff_pipeline.published.manifest import ManifestBody
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.column_formats import ExpressionInput
from tariff_pipeline.reading.values.derived import condition_of
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.review.section import FULL_WIDTH

# The code points that Python's str.split takes for a space, beside the space itself. U+3000 is the last.
OTHER_SPACES = [code for code in range(0x3001) if chr(code).isspace() and chr(code) != " "]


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
    factors: list[int]
    tables: dict[Kind, list[SqlTable]]
    cover: str | None


def rating_warnings(manifest: ManifestBody) -> list[str]:
    """List what a caller must know before adding up the rates of rows."""
    if not (manifest.get("fixed_expense") and manifest.get("rows_by_cover")):
        return []
    return [
        f"Each row's rate has the fixed expense of {manifest['fixed_expense']:,.6g}, and the review's policies had a "
        "row for each cover. If these do too, add up the perils' rates and charge the expense once."
    ]


def rating_sql(manifest: ManifestBody, parts: Mapping[str, CodedTariff]) -> str:
    """Write the query. `parts` are the perils by their names, or the one tariff under an empty name."""
    inputs, expressions = _derived_columns(manifest, parts)
    derived = {header_key(name): f"derived{number}.value" for number, name in enumerate(expressions)}
    factors: list[SqlFactor] = []  # Perils share those that they code alike.
    sql_parts = []
    for name, part in parts.items():
        numbers = {}
        for factor in part.tariff.factors:
            sql_factor = _sql_factor(part, factor, derived)
            if sql_factor not in factors:
                factors.append(sql_factor)
            numbers[factor.name] = factors.index(sql_factor)
        cover = derived.get(header_key(condition_of(name)))
        sql_parts.append(SqlPart(name, list(numbers.values()), _sql_tables(part.tariff, numbers), cover))
    return render(
        "rate/portable",
        warnings=rating_warnings(manifest),
        inputs=inputs,
        derived=list(expressions.values()),
        factors=factors,
        parts=sql_parts,
        has_perils="" not in parts,
        expense=manifest.get("fixed_expense"),
        empty_values=manifest["review"]["policies"]["empty_values"],
        other_spaces=OTHER_SPACES,
        full_width="".join(map(chr, FULL_WIDTH)),
        narrow="".join(map(chr, FULL_WIDTH.values())),
    )


def _derived_columns(manifest: ManifestBody, parts: Mapping[str, CodedTariff]) -> tuple[list[SqlInput], dict[str, str]]:
    """Return the inputs of the expressions that the factors and covers need, and each expression's SQL by name."""
    columns = [str(part.spec(factor).column) for part in parts.values() for factor in part.tariff.factors]
    derivation = derivation_of(manifest).for_columns([*columns, *map(condition_of, parts)])
    sql_of_input: dict[tuple[str, str], str] = {}  # One column may be read as several kinds.
    for name, reference in derivation.inputs():
        key_and_kind = header_key(reference.column), derivation.kind(name, reference)
        sql_of_input.setdefault(key_and_kind, f"inputs.value{len(sql_of_input)}")
    inputs = [SqlInput(kind, manifest["expression_inputs"][key]) for key, kind in sql_of_input]
    return inputs, derivation.compiled(sql_of_input, "derived{}.value")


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
    return SqlFactor(column, spellings=spellings, case_sensitive=spec.case_sensitive, lower_case=lower_case)


def _spellings(factor: Factor, spec: FactorSpec) -> dict[str, int]:
    """Return the code of each known spelling, with accents both composed and not: SQL has no common way to compose."""
    members = [member for group in spec.groups.values() for member in group]
    values = dict.fromkeys([*factor.levels, *spec.groups, *members, "", MISSING], 1)
    code_by_key = {spec.key(value): code for value, (_, code) in level_codes(factor, spec, values).items()}
    spellings = {"": UNSEEN}  # Keeps the list from being empty.
    for key, code in code_by_key.items():
        if code != UNSEEN:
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
