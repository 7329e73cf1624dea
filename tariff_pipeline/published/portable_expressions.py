"""A review's expressions, rewritten in SQL that DuckDB and PostgreSQL compute alike.

Each part of an expression gets a type, and each call an entry of `sql/rate/portable_functions.sql`. What has none is
not proven to agree, and raises `NotPortableError`.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import duckdb

from tariff_pipeline.database import literal, render
from tariff_pipeline.published.portable_patterns import PLAIN, SHARED, in_shared_dialect
from tariff_pipeline.review.expressions import Expression, Reference, number_made_text
from tariff_pipeline.review.sql_tree import Node, cast_type_of, children_of, function_of, span_of, text_of, tree_of

MOST_CHARACTERS = 500_000  # An entry may repeat its arguments, so nested calls multiply.
SQL_TYPES = {"integer": "BIGINT", "decimal": "DECIMAL", "double": "FLOAT8"}  # Where the names differ.
WIDER_TYPES = {"integer": ("decimal", "double"), "decimal": ("double",), "date": ("timestamp",)}
CASTS = {"VARCHAR": "text", "TEXT": "text", "STRING": "text", "FLOAT8": "double", "BOOL": "boolean"}
CASTS |= dict.fromkeys(("TINYINT", "SMALLINT", "INT", "INTEGER", "BIGINT", "INT4", "INT8"), "integer")
CASTS |= {name.upper(): name for name in ("double", "boolean", "date", "interval")}
COMPARISONS = {
    "COMPARE_EQUAL": "{} = {}",
    "COMPARE_NOTEQUAL": "{} <> {}",
    "COMPARE_LESSTHAN": "{} < {}",
    "COMPARE_GREATERTHAN": "{} > {}",
    "COMPARE_LESSTHANOREQUALTO": "{} <= {}",
    "COMPARE_GREATERTHANOREQUALTO": "{} >= {}",
    "COMPARE_DISTINCT_FROM": "{} IS DISTINCT FROM {}",
    "COMPARE_NOT_DISTINCT_FROM": "{} IS NOT DISTINCT FROM {}",
    "COMPARE_BETWEEN": "{} BETWEEN {} AND {}",
}
# The kinds of constant that a parameter may ask for: the types, and a test of the text.
CONSTANTS: dict[str, tuple[tuple[str, ...], Callable[[str], object]]] = {
    "natural": (("integer",), lambda text: 0 <= int(text) < 100),
    "places": (("integer",), lambda text: 0 <= int(text) < 10),
    "negative": (("integer",), lambda text: -10 < int(text) < 0),
    "nonzero": (("integer", "decimal"), float),
    "binary_fraction": (("decimal",), lambda text: (float(text) * 1024).is_integer()),
    "word": (("text",), bool),
    "replacement": (("text",), lambda text: "\\" not in text),
    "period": (("text",), re.compile(r"-?\d+ (day|week|month|year)s?", re.IGNORECASE).fullmatch),
    "pattern": (("text",), SHARED.fullmatch),
    "plain_pattern": (("text",), PLAIN.fullmatch),
}


class NotPortableError(Exception):
    """PostgreSQL is not known to agree with DuckDB on the SQL in the message."""


class Value(NamedTuple):
    """SQL that needs no brackets around it, with its type and, if it is a constant, its text."""

    sql: str
    type: str
    constant: str | None = None


class Function(NamedTuple):
    """An entry of `sql/rate/portable_functions.sql`."""

    names: list[str]
    parameters: list[str]
    type: str
    template: str


def portable(expression: Expression, column: Callable[[Reference], Value]) -> Value:
    """Rewrite an expression, with what `column` gives in place of each column's name."""
    references = {reference.start: reference for reference in expression.references}

    def value_of(node: Node) -> Value:
        if node["class"] == "COLUMN_REF":
            reference = references[span_of(node)[0]]
            return _as_text(column(reference)) if reference.use == "text" else column(reference)
        number = number_made_text(node)
        children = [number] if number else [node["child"]] if node["class"] == "CAST" else children_of(node)
        arguments = [value_of(child) for child in children]
        try:
            value = _as_text(*arguments) if number else _rewritten(node, arguments)
            _require(len(value.sql) <= MOST_CHARACTERS)
        except NotPortableError:
            raise NotPortableError(text_of(number or node)) from None
        return value

    try:
        value = value_of(tree_of(expression.text))
    except NotPortableError as error:
        raise NotPortableError(str(error) or expression.text) from None
    if value.type == "interval":  # The two spell it differently.
        raise NotPortableError(expression.text)
    return value


@cache
def functions() -> list[Function]:
    """Read the list of what is proven to agree."""
    with duckdb.connect(config={"threads": 1}) as connection:
        case_changes = {
            name: connection.execute(render("rate/quotes.case_changes", function=name)).fetchall()[0]
            for name in ("lower", "upper")
        }
    spaces = "".join(sign for sign in map(chr, range(0x3001)) if unicodedata.category(sign) == "Zs")
    text = render("rate/portable_functions", case_changes=case_changes, spaces=spaces)
    entries = re.findall(r"^-- (.+?)\((.*)\) -> (\w+)\n((?:(?!-- ).+\n?)+)", text, re.MULTILINE)
    return [
        Function(names.split(), re.findall(r"[^, ]+", parameters), result, re.sub(r"\n *", " ", template).strip())
        for names, parameters, result, template in entries
    ]


def _rewritten(node: Node, arguments: list[Value]) -> Value:
    """Write a node, given the values of its children."""
    kind = node["type"]
    if node["class"] == "CONSTANT":
        return _constant(node["literal"])
    if node["class"] == "CAST":
        _require(not node["try_cast"] and not children_of(node["type_expr"]))
        return _call(CASTS.get(cast_type_of(node), ""), *arguments)
    if node["class"] == "FUNCTION":
        _require(not any(argument.get("name") for argument in node.get("arguments", [])))
        return _function(function_of(node), arguments)
    if node["class"] == "CASE":
        return _case(arguments)
    if kind == "OPERATOR_COALESCE":
        return _function("coalesce", arguments)
    if kind in COMPARISONS:
        return _value(COMPARISONS[kind].format(*_comparable(arguments)), "boolean")
    if kind in ("COMPARE_IN", "COMPARE_NOT_IN"):
        first, *others = _comparable(arguments)
        return _value(f"{first} {kind.removeprefix('COMPARE_').replace('_', ' ')} ({', '.join(others)})", "boolean")
    if kind in ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"):
        return _value(f"{arguments[0].sql} {kind.removeprefix('OPERATOR_').replace('_', ' ')}", "boolean")
    _require(kind in ("OPERATOR_NOT", "CONJUNCTION_AND", "CONJUNCTION_OR"))
    conditions = [_call("boolean", argument).sql for argument in arguments]
    operator = kind.partition("_")[2]
    return _value(f"NOT {conditions[0]}" if operator == "NOT" else f" {operator} ".join(conditions), "boolean")


def _constant(written: Node) -> Value:
    kind, text = written["kind"], written.get("text", "")
    if kind == "NULL_LITERAL":
        return Value("NULL", "null")
    if kind == "STRING":
        _require("\0" not in text)
        return Value(f"{literal(text)}::TEXT", "text", text)
    if kind == "BOOLEAN":
        return _value(text, "boolean")
    # With more digits, the two may round a decimal to different doubles.
    number = re.fullmatch(r"-?(?P<digits>[0-9.]{1,16})(?P<exponent>[eE][-+]?[0-9]{1,2})?", text)
    if not number:
        raise NotPortableError
    if number["exponent"]:
        return _value(f"'{text}'::FLOAT8", "double")
    return Value(f"({text})", "decimal" if "." in text else "integer", text)


def _function(name: str, arguments: list[Value]) -> Value:
    """Write a call. Those here take any number or type of arguments, or are made of others."""
    if name == "if":
        return _case(arguments)
    if name in ("coalesce", "least", "greatest", "nullif"):
        common = _common_type(arguments)
        # The result of `nullif` has the type of its first argument.
        _require(name != "nullif" or common == arguments[0].type)
        return _value(f"{name}({', '.join(_comparable(arguments))})", common)
    if name in ("||", "concat", "concat_ws"):
        texts = [_call("text", argument).sql for argument in arguments]
        return _value(" || ".join(texts) if name == "||" else f"{name}({', '.join(texts)})", "text")
    if name in ("~~*", "!~~*"):
        return _call(name.removesuffix("*"), *(_call("lower", argument) for argument in arguments))
    if name == "strftime" and "%" in (pattern := arguments[-1].constant or ""):
        pieces = [
            _call(f"strftime_{piece[1:]}", arguments[0]) if "%" in piece else _value(literal(piece), "text")
            for piece in re.findall(r"%.?|[^%]+", pattern)
        ]
        return _function("||", pieces)
    return _call(name, *arguments)


def _case(arguments: list[Value]) -> Value:
    """Write a CASE from each condition and its result in turn, and then the result for the rest."""
    conditions, results = arguments[:-1:2], [*arguments[1::2], arguments[-1]]
    common = _common_type(results)
    *chosen, otherwise = (_converted(result, common) for result in results)
    branches = [f"WHEN {_call('boolean', when).sql} THEN {then}" for when, then in zip(conditions, chosen, strict=True)]
    return _value(f"CASE {' '.join(branches)} ELSE {otherwise} END", common)


def _call(name: str, *arguments: Value) -> Value:
    """Fill in the first entry that takes these arguments."""
    for function in functions():
        if name in function.names and len(arguments) == len(function.parameters):
            given = list(map(_converted, arguments, function.parameters))
            if all(given):
                return _filled_in(function, given)
    raise NotPortableError


def _filled_in(function: Function, arguments: Sequence[str | None]) -> Value:
    return _value(re.sub(r"\$(\d)", lambda place: str(arguments[int(place[1]) - 1]), function.template), function.type)


def _as_text(value: Value) -> Value:
    """Write a value as text in the way of `AS_TEXT`."""
    return _call("whole_number_text" if value.type == "double" else "text", value)


def _comparable(values: list[Value]) -> list[str]:
    """Bring values to one type. Texts are compared byte by byte, whatever the database's language."""
    common = _common_type(values)
    collation = ' COLLATE "C"' if common == "text" else ""
    return [f"({_converted(value, common)}{collation})" for value in values]


def _common_type(values: list[Value]) -> str:
    """Find the type of one of the values that all the others convert to."""
    for candidate in dict.fromkeys(value.type for value in values):
        if all(_converted(value, candidate) for value in values):
            return candidate
    raise NotPortableError


def _converted(value: Value, wanted: str) -> str | None:
    """Write a value as a type or a parameter, if DuckDB would take it for that without being asked."""
    text = value.constant
    if wanted in CONSTANTS:
        types, fits = CONSTANTS[wanted]
        if text is None or value.type not in types or not fits(text):
            return None
        return literal(in_shared_dialect(text)) if wanted.endswith("pattern") else value.sql
    if wanted.startswith("'"):
        return wanted if text and literal(text.lower().removesuffix("s")) == wanted else None
    if value.type == wanted or (value.type, wanted) == (
        "integer",
        "decimal",
    ):  # DuckDB's DECIMAL alone would be narrow.
        return value.sql
    is_date = wanted in ("date", "timestamp") and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text or "")
    if value.type == "null" or is_date or wanted in WIDER_TYPES.get(value.type, ()):
        return f"{value.sql}::{SQL_TYPES.get(wanted, wanted.upper())}"
    return None


def _value(sql: str, type_name: str) -> Value:
    return Value(f"({sql})", type_name)


def _require(condition: object) -> None:
    if not condition:
        raise NotPortableError
