"""The SQL expressions of `derive` and `where`. They travel with a tariff, so they may read only their own row."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

# What an expression needs of a column. With `any` the column's values decide, and with `term` between number and date.
Use = Literal["text", "number", "integer", "date", "term", "any"]
Edit = tuple[int, int, str]  # Other text in place of some bytes.

TEXT_FUNCTIONS = {
    *("left", "right", "substring", "substr", "lower", "upper", "trim", "ltrim", "rtrim", "lpad", "rpad", "length"),
    *("len", "replace", "translate", "reverse", "split_part", "starts_with", "ends_with", "contains", "strpos"),
    *("instr", "position", "regexp_matches", "regexp_full_match", "regexp_extract", "regexp_replace", "strip_accents"),
    *("strptime", "try_strptime", "prefix", "suffix", "~~", "!~~", "~~*", "!~~*", "like_escape", "ilike_escape"),
}
JOINING_FUNCTIONS = {"||", "concat", "concat_ws"}
NUMBER_FUNCTIONS = {
    *("*", "/", "**", "^", "abs", "sign", "floor", "ceil", "ceiling", "round", "trunc", "sqrt", "exp", "ln", "log"),
    *("log10", "log2", "pow", "power", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "radians", "pi", "isnan"),
}
INTEGER_FUNCTIONS = {"//", "%", "mod", "make_date"}
DATE_FUNCTIONS = {
    *("year", "quarter", "month", "week", "day", "dayofweek", "dayofyear", "last_day", "date_part", "datepart"),
    *("date_diff", "datediff", "date_sub", "datesub", "date_trunc", "datetrunc", "strftime"),
}
OTHER_FUNCTIONS = {"+", "-", "least", "greatest", "nullif", "ifnull", "if"}
OTHER_FUNCTIONS |= {"to_days", "to_months", "to_years", "to_weeks", "pg_typeof"}
FUNCTIONS = TEXT_FUNCTIONS | JOINING_FUNCTIONS | NUMBER_FUNCTIONS | INTEGER_FUNCTIONS | DATE_FUNCTIONS | OTHER_FUNCTIONS
VALUES = {"COLUMN_REF", "CONSTANT", "TYPE"}
PARTS = VALUES | {"FUNCTION", "OPERATOR", "COMPARISON", "CONJUNCTION", "CASE", "CAST", "BETWEEN"}
TEXT_TYPES = ("VARCHAR", "TEXT", "STRING")
CHOICES = ("ifnull", "least", "greatest", "if", "nullif")
# A value as text, where 1 is '1' and never '1.0'.
AS_TEXT = (
    "(CASE WHEN CAST(pg_typeof({0}) AS TEXT) LIKE 'double%' "
    r"THEN regexp_replace(CAST({0} AS TEXT), '^-(0)([.]0)?$|[.]0$', '\1') ELSE CAST({0} AS TEXT) END)"
)
LONGEST = 20_000
PREFIX = "SELECT "


@dataclass(frozen=True)
class Reference:
    """A column's name, where it stands among the expression's bytes, and what is needed of it there."""

    column: str
    start: int
    stop: int
    use: Use


@dataclass(frozen=True)
class Expression:
    text: str
    references: tuple[Reference, ...]
    edits: tuple[Edit, ...]  # They make DuckDB and PostgreSQL reckon alike.

    def sql(self, column: Callable[[Reference], str]) -> str:
        """With other SQL in place of each column's name."""
        text, edits = self.text.encode(), [(own.start, own.stop, column(own)) for own in self.references]
        for start, stop, new in sorted([*edits, *self.edits], reverse=True):
            text = text[:start] + new.encode() + text[stop:]
        return f"({text.decode()}\n)"  # The line break ends any comment.


@cache
def parsed(text: str) -> Expression:
    """Raises ValueError for anything but one expression of a row's columns."""
    if len(text) > LONGEST or "\0" in text:
        raise ValueError(f"An expression may have {LONGEST:,} characters. Split it into several columns.")
    _tree(f"({text}\n)")
    tree = _tree(text)
    references = list(_references(tree, "any"))
    if _keep_whole_numbers(tree):
        text = _text(tree)
        references = list(_references(tree := _tree(text), "any"))
    edits = {*_exact_divisions(text), *_commercial_rounding(tree, text.encode())}
    return Expression(text, tuple({own.start: own for own in references}.values()), tuple(edits))


def needed(derive: Mapping[str, str], columns: list[str], key: Callable[[str], str]) -> dict[str, str]:
    """The derivations that some columns rest on, in order. Names with the same `key` are one."""
    wanted, found = set(map(key, columns)), {}
    for name, text in reversed([*derive.items()]):
        if key(name) in wanted:
            found[name] = text
            wanted = wanted - {key(name)} | {key(own.column) for own in parsed(text).references}
    return dict(reversed(found.items()))


@cache
def _parser() -> Any:
    import duckdb  # Slow to import, and needed only by reviews with expressions.

    return duckdb.connect(config={"enable_external_access": False, "threads": 1})


def _serialized(statement: str) -> Any:
    with _parser().cursor() as cursor:
        return cursor.execute("SELECT json_serialize_sql(?)", [statement]).fetchall()[0][0]


def _tree(text: str) -> Any:
    answer, bare = _serialized(PREFIX + text), json.loads(_serialized("SELECT 1"))["statements"][0]["node"]
    try:
        found = json.loads(answer)
    except RecursionError:
        raise ValueError("This expression is nested too deeply. Split it into several columns.") from None
    if found["error"]:
        raise ValueError(f"This is not an SQL expression: {found['error_message'].splitlines()[0]}.")
    node = found["statements"][0]["node"]
    same = all(node.get(key) == value for key, value in bare.items() if key not in ("select_list", "from_table"))
    alone = same and len(found["statements"]) == 1 == len(node["select_list"]) and node["from_table"]["type"] == "EMPTY"
    if not alone or node["select_list"][0]["alias"]:
        raise ValueError("Give one expression of the row's columns, without SELECT, FROM or AS.")
    return node["select_list"][0]


def _text(tree: Any) -> str:
    statement = json.loads(_serialized("SELECT 1"))
    statement["statements"][0]["node"]["select_list"] = [tree]
    with _parser().cursor() as cursor:
        found = cursor.execute("SELECT json_deserialize_sql(?::JSON)", [json.dumps(statement)]).fetchall()
    return str(found[0][0]).removeprefix(PREFIX)


def _keep_whole_numbers(node: Any) -> bool:
    """Numbers are read as doubles, for which `//` is plain division and 1 is '1.0'. Says whether it changed a node."""
    children, function = list(_children(node)), node.get("function_name", "").lower()
    changed = [_keep_whole_numbers(child) for child in children]
    makes_text = function in JOINING_FUNCTIONS or _cast_type(node) in TEXT_TYPES
    wraps = [(child, AS_TEXT) for child in children if makes_text and _may_compute_a_number(child)]
    for inner, outer in wraps + [(node, "trunc({})")] * (function == "//"):
        wrapped = _tree(outer.format(_text(inner)))
        inner.clear()
        inner.update(wrapped)
    return any(changed) or bool(wraps) or function == "//"


def _may_compute_a_number(node: Any) -> bool:
    function = node.get("function_name", "").lower()
    if node["class"] == "CASE":
        results = [*(own["then_expr"] for own in node["case_checks"]), node["else_expr"]]
    elif node["type"] == "OPERATOR_COALESCE" or function in CHOICES:
        results = list(_children(node))[function == "if" :]
    else:
        return function in NUMBER_FUNCTIONS or function in ("+", "-")
    return function == "nullif" or not any(own.get("literal", {}).get("kind") == "STRING" for own in results)


def _exact_divisions(text: str) -> list[Edit]:
    """PostgreSQL drops the fraction where it divides one integer by another, as it would days by 365."""
    import duckdb

    written = text.encode()
    return [(at, at + 1, " * 1.0 /") for at, _ in duckdb.tokenize(text) if re.match(rb"/(?![/*])", written[at:])]


def _commercial_rounding(node: Any, text: bytes) -> Iterator[Edit]:
    """PostgreSQL rounds a double's half to the even neighbour."""
    children = list(_children(node))
    if node.get("function_name", "").lower() == "round" and len(children) == 1:
        start = node["query_location"] - len(PREFIX)
        stop = start + node["query_location_length"]
        bracket = text.index(b"(", start)
        yield from ((bracket, bracket + 1, "(("), (stop - 1, stop, ")::DECIMAL(38, 15))::FLOAT8"))
    for child in children:
        yield from _commercial_rounding(child, text)


def _cast_type(node: Any) -> str:
    return str(node["type_expr"].get("type_name", "")).upper() if node["class"] == "CAST" else ""


def _references(node: Any, use: Use) -> Iterator[Reference]:
    kind, function = node["class"], node.get("function_name", "").lower()
    if kind not in PARTS or len(node.get("column_names", [""])) > 1:
        what = "a query" if kind == "SUBQUERY" else "a name with a dot" if kind == "COLUMN_REF" else kind.lower()
        raise ValueError(f"An expression can read only its own row, so it cannot hold {what}.")
    if kind == "FUNCTION" and (function not in FUNCTIONS or node["schema"] not in ("", "main") or node["filter"]):
        raise ValueError(f"`{function}` is not among the functions that read only the row; see docs/inputs.md.")
    if kind == "COLUMN_REF":
        start = node["query_location"] - len(PREFIX)
        yield Reference(node["column_names"][0], start, start + node["query_location_length"], use)
    children = list(_children(node))
    for position, child in enumerate(children):
        yield from _references(child, _use(node, function, children, position, use))


def _children(node: Any) -> Iterator[Any]:
    for value in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        if isinstance(value, dict) and "class" in value:
            yield value
        else:
            yield from _children(value)


def _use(node: Any, function: str, children: list[Any], position: int, outer: Use) -> Use:
    constants = {child["literal"]["kind"] for child in children if child["class"] == "CONSTANT"} - {"NULL"}
    if function in JOINING_FUNCTIONS or function == "pg_typeof" or node["type"] in ("ARRAY_SLICE", "ARRAY_EXTRACT"):
        return "text"
    if function in TEXT_FUNCTIONS:
        counts = position and function in ("left", "right", "substring", "substr")
        return "integer" if counts else "text"
    if function in INTEGER_FUNCTIONS or (outer == "integer" and function in ("+", "-", "*")):
        return "integer"
    if function in NUMBER_FUNCTIONS or function in DATE_FUNCTIONS:
        return "number" if function in NUMBER_FUNCTIONS else "date"
    if function in ("+", "-"):
        return "term"
    if node["class"] == "CAST":
        return "text" if _cast_type(node) in TEXT_TYPES else "date" if _cast_type(node) == "DATE" else "any"
    if node["class"] in ("COMPARISON", "BETWEEN") or node["type"] in ("COMPARE_IN", "COMPARE_NOT_IN"):
        if constants & {"INTEGER", "DECIMAL", "NUMERIC", "FLOAT", "DOUBLE"}:
            return "number"
        # Text in quotes is matched as typed, unless it is an ISO date or is compared in size.
        texts = [child["literal"].get("text", "") for child in children if child["class"] == "CONSTANT"]
        is_date = any(len(text) == 10 and text[4] == text[7] == "-" for text in texts)
        exact = node["type"] in ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN")
        return "date" if is_date else "text" if "STRING" in constants and exact else "any"
    if outer == "text" and "STRING" not in constants and (constants or function in ("least", "greatest")):
        return "any"  # The choice is among numbers, though its result becomes text.
    return outer if node["type"] == "OPERATOR_COALESCE" or function in ("ifnull", "least", "greatest") else "any"
