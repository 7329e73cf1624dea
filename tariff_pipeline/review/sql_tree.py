"""An expression's syntax tree, as DuckDB's parser gives it in JSON."""

import json
import uuid
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import duckdb

Node = dict[str, Any]

PREFIX = "SELECT "  # The parser takes only whole statements.
MOST_JSON_DEPTH = 230  # Of the 256 that DuckDB takes.


def tree_of(text: str) -> Node:
    """Parse one expression. Raise ValueError for anything else."""
    try:
        answer = _parse_statement(PREFIX + text)
    except RecursionError:
        raise ValueError("This expression is nested too deeply. Split it into several columns.") from None
    if answer["error"]:
        raise ValueError(f"This is not an SQL expression: {answer['error_message'].splitlines()[0]}.")
    select = answer["statements"][0]["node"]
    if len(answer["statements"]) > 1 or not _is_one_bare_expression(select):
        raise ValueError("Give one expression of the row's columns, without SELECT, FROM or AS.")
    tree: Node = select["select_list"][0]
    return tree


def text_of(tree: Node) -> str:
    """Write a tree as SQL again. DuckDB takes only so deep a one, so the lower branches are written apart."""
    branches: dict[str, Node] = {}

    def pruned(part: Any, depth: int) -> Any:
        if isinstance(part, list):
            return [pruned(item, depth + 1) for item in part]
        if not isinstance(part, dict):
            return part
        if depth > MOST_JSON_DEPTH and part.get("class") not in (None, "TYPE", "LAMBDA", "COLUMN_REF", "CONSTANT"):
            name = f"branch_{uuid.uuid4().hex}"
            branches[name] = part
            return tree_of(name)
        return {key: pruned(value, depth + 1) for key, value in part.items()}

    statement = _parse_statement("SELECT 1")
    statement["statements"][0]["node"]["select_list"] = [pruned(tree, 0)]
    text = _ask_parser("SELECT json_deserialize_sql(?::JSON)", json.dumps(statement)).removeprefix(PREFIX)
    for name, branch in branches.items():
        text = text.replace(name, f"({text_of(branch)})")
    return text


def children_of(node: Node) -> list[Node]:
    """List the expressions directly under a node, such as a function's arguments."""
    return list(_expressions_in(node))


def function_of(node: Node) -> str:
    """Return the name of the function or operator that a node calls; empty for other nodes."""
    return str(node.get("function_name", "")).lower()


def cast_type_of(node: Node) -> str:
    """Return the type that a node casts to; empty for other nodes."""
    return str(node["type_expr"].get("type_name", "")).upper() if node["class"] == "CAST" else ""


def span_of(node: Node) -> tuple[int, int]:
    """Return where a node starts and stops among the bytes of its expression."""
    start = node["query_location"] - len(PREFIX)
    return start, start + node["query_location_length"]


def _is_one_bare_expression(select: Node) -> bool:
    """Say whether a statement differs from `SELECT 1` only in its expression."""
    bare = _parse_statement("SELECT 1")["statements"][0]["node"]
    if any(select.get(key) != value for key, value in bare.items() if key not in ("select_list", "from_table")):
        return False
    expressions = select["select_list"]
    return len(expressions) == 1 and not expressions[0]["alias"] and select["from_table"]["type"] == "EMPTY"


def _expressions_in(part: object) -> Iterator[Node]:
    if isinstance(part, dict):
        part = list(part.values())
    if isinstance(part, list):
        for value in part:
            if isinstance(value, dict) and "class" in value:
                yield value
            else:
                yield from _expressions_in(value)


def _parse_statement(statement: str) -> Any:
    return json.loads(_ask_parser("SELECT json_serialize_sql(?)", statement))


def _ask_parser(query: str, argument: str) -> str:
    with _parser().cursor() as cursor:
        return str(cursor.execute(query, [argument]).fetchall()[0][0])


@cache
def _parser() -> "duckdb.DuckDBPyConnection":
    import duckdb  # Slow to import, and needed only by reviews with expressions.

    return duckdb.connect(config={"enable_external_access": False, "threads": 1})
