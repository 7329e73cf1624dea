"""The SQL expressions of `derive` and `where`. They travel with a tariff, so they may read only their row."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Literal

from tariff_pipeline.review.sql_functions import (
    DATE_FUNCTIONS,
    FUNCTIONS,
    INTEGER_FUNCTIONS,
    JOINING_FUNCTIONS,
    NUMBER_FUNCTIONS,
    TEXT_FUNCTIONS,
)
from tariff_pipeline.review.sql_tree import Node, cast_type_of, children_of, function_of, span_of, text_of, tree_of

# What an expression needs of a column. With `any` the column's values decide. A `term` of a sum is a number or a date.
Use = Literal["text", "number", "integer", "date", "term", "any"]

ALLOWED_NODES = {
    *("COLUMN_REF", "CONSTANT", "TYPE"),
    *("FUNCTION", "OPERATOR", "COMPARISON", "CONJUNCTION", "CASE", "CAST", "BETWEEN"),
}
REFUSED_NODE_NAMES = {"SUBQUERY": "a query", "COLUMN_REF": "a name with a dot"}
TEXT_TYPES = ("VARCHAR", "TEXT", "STRING")
NUMBER_LITERALS = {"INTEGER", "DECIMAL", "NUMERIC", "FLOAT", "DOUBLE"}
CHOOSING_FUNCTIONS = ("ifnull", "least", "greatest", "if", "nullif")  # They return one of their arguments.
REPEATING_FUNCTIONS = ("nullif", "split_part")  # Macros of DuckDB, which copy their arguments.
# A value as text, where 1 is '1' and never '1.0'.
AS_TEXT = (
    "(CASE WHEN CAST(pg_typeof({0}) AS TEXT) LIKE 'double%' "
    r"THEN regexp_replace(CAST({0} AS TEXT), '^-(0)([.]0)?$|[.]0$', '\1') ELSE CAST({0} AS TEXT) END)"
)
MOST_CHARACTERS = 20_000
MOST_UNCHECKED_GROWTH = 8  # Nested replacements multiply the length of a text.
# So that a half stays one after arithmetic in doubles. The direct cast would take some large halves for a little less.
TO_15_DECIMALS = "CAST(CAST(CAST({} AS FLOAT8) AS TEXT) AS DECIMAL(38, 15))"
# A value, unless its SIZE is too large. The lambda computes it once.
LIMITED = (
    f"list_transform([{{}}], lambda checked: CASE WHEN SIZE > {MOST_CHARACTERS} "
    f"THEN error('It makes a text of over {MOST_CHARACTERS} characters. Shorten it.') ELSE checked END)[1]"
)


@dataclass(frozen=True)
class Reference:
    """A column's name, where it stands among the expression's bytes, and what is needed of it there."""

    column: str
    start: int
    stop: int
    use: Use


@dataclass(frozen=True)
class Expression:
    """A checked expression, with the columns that it reads."""

    text: str
    references: tuple[Reference, ...]

    def sql(self, column: Callable[[Reference], str]) -> str:
        """Write the expression with the SQL that `column` gives in place of each column's name."""
        text = self.text.encode()
        # From the end, so that the places stay right.
        for reference in sorted(self.references, key=lambda reference: -reference.start):
            text = text[: reference.start] + column(reference).encode() + text[reference.stop :]
        sql = f"({text.decode()}\n)"  # The line break ends any comment.
        tree = tree_of(sql)
        _guard_calls(tree)
        return sql if tree == tree_of(sql) else f"({text_of(tree)})"


@cache
def parse_expression(text: str) -> Expression:
    """Parse and check an expression. Raise ValueError for anything but one expression of a row's columns."""
    if len(text) > MOST_CHARACTERS or "\0" in text:
        raise ValueError(f"An expression may have {MOST_CHARACTERS:,} characters. Split it into several columns.")
    tree_of(f"({text}\n)")  # It must also parse in the brackets that `Expression.sql` gives it.
    tree = tree_of(text)
    references = list(_checked_references(tree, "any"))
    if _keep_whole_numbers(tree):
        text = text_of(tree)
        _require_short(text)
        tree = tree_of(text)
        references = list(_checked_references(tree, "any"))
    one_for_each_place = {reference.start: reference for reference in references}
    return Expression(text, tuple(one_for_each_place.values()))


def derivations_for(derive: Mapping[str, str], columns: list[str], key: Callable[[str], str]) -> dict[str, str]:
    """Return the derivations that some columns rest on, in order. Names with the same `key` are one."""
    wanted = set(map(key, columns))
    last_first = {}
    for name, text in reversed([*derive.items()]):
        if key(name) in wanted:
            last_first[name] = text
            wanted.remove(key(name))
            wanted.update(key(reference.column) for reference in parse_expression(text).references)
    return dict(reversed(last_first.items()))


def number_made_text(node: Node) -> Node | None:
    """Return the value that a node turns into text, if the node is an `AS_TEXT`."""
    if node["class"] != "CASE" or cast_type_of(node["else_expr"]) not in TEXT_TYPES:
        return None
    value: Node = node["else_expr"]["child"]
    return value if text_of(node) == text_of(tree_of(AS_TEXT.format(text_of(value)))) else None


def _keep_whole_numbers(node: Node, parent: str = "") -> bool:
    """Rewrite a tree so that whole numbers behave as such, and say whether that changed it.

    Numbers are read as doubles, for which `//` is plain division, and 1 as text is '1.0'. What is rewritten
    already stays, since the result is stored and parsed again.
    """
    if number_made_text(node):
        return False
    children = children_of(node)
    is_changed = False
    for child in children:
        is_changed |= _keep_whole_numbers(child, function_of(node))
    if function_of(node) in JOINING_FUNCTIONS or cast_type_of(node) in TEXT_TYPES:
        for child in filter(_may_compute_a_number, children):
            _require_short(AS_TEXT.format(text_of(child)))  # Each depth trebles it.
            _wrap(child, AS_TEXT)
            is_changed = True
    if function_of(node) == "//" and parent != "trunc":
        _wrap(node, "trunc({})")
        is_changed = True
    return is_changed


def _require_short(rewritten: str) -> None:
    if len(rewritten) > MOST_CHARACTERS:
        raise ValueError("This expression joins too many values that may be numbers. Split it into several columns.")


def _wrap(node: Node, template: str) -> None:
    """Replace a node, in its tree, by the SQL of the template around it."""
    _replace(node, template.format(text_of(node)))


def _replace(node: Node, text: str) -> None:
    tree = tree_of(text)
    node.clear()
    node.update(tree)


def _may_compute_a_number(node: Node) -> bool:
    function = function_of(node)
    if number_made_text(node):
        return False
    if function == "nullif":
        return True
    if node["class"] == "CASE":
        results = [*(branch["then_expr"] for branch in node["case_checks"]), node["else_expr"]]
    elif function == "if":
        results = children_of(node)[1:]  # The first is the condition.
    elif node["type"] == "OPERATOR_COALESCE" or function in CHOOSING_FUNCTIONS:
        results = children_of(node)
    else:
        return function in NUMBER_FUNCTIONS or function in ("+", "-")
    return not any(result.get("literal", {}).get("kind") == "STRING" for result in results)


def _guard_calls(node: Node) -> float:
    """Rewrite the calls that need care. Return how many times longer a text may have grown since it was checked."""
    function, children = function_of(node), children_of(node)
    growth = max(map(_guard_calls, children), default=1.0)
    if function == "round" and len(children) == 1:
        _wrap(children[0], TO_15_DECIMALS)
        _wrap(node, "CAST({} AS FLOAT8)")
    elif function in ("lpad", "rpad") and len(children) == 3:
        _wrap(children[1], LIMITED.replace("SIZE", "checked"))
    elif function in ("replace", "regexp_replace") and len(children) >= 3:
        replacement = children[2].get("literal", {}).get("text")
        growth *= math.inf if replacement is None else max(len(replacement) + (function != "replace"), 1)
        if growth > MOST_UNCHECKED_GROWTH:
            _wrap(node, LIMITED.replace("SIZE", "length(checked)"))
            return 1.0
    elif function in REPEATING_FUNCTIONS and (nested := next(filter(_repeats_arguments, children), None)):
        # Nested, they would double the work at each depth.
        argument = text_of(nested)
        _replace(nested, "nested")
        _replace(node, f"list_transform([{argument}], lambda nested: {text_of(node)})[1]")
    return growth


def _repeats_arguments(node: Node) -> bool:
    return function_of(node) in REPEATING_FUNCTIONS or any(map(_repeats_arguments, children_of(node)))


def _checked_references(node: Node, use: Use) -> Iterator[Reference]:
    """Yield the columns that a tree reads. Raise ValueError at a node that could read more than the row."""
    kind, function = node["class"], function_of(node)
    if kind not in ALLOWED_NODES or len(node.get("column_names", [])) > 1:
        what = REFUSED_NODE_NAMES.get(kind, kind.lower())
        raise ValueError(f"An expression can read only its own row, so it cannot hold {what}.")
    if kind == "FUNCTION" and (function not in FUNCTIONS or node["schema"] not in ("", "main") or node["filter"]):
        raise ValueError(f"`{function}` is not among the functions that read only the row; see docs/inputs.md.")
    if kind == "COLUMN_REF":
        yield Reference(node["column_names"][0], *span_of(node), use)
    children = children_of(node)
    literals = [child["literal"] for child in children if child["class"] == "CONSTANT"]
    first_use, later_use = (_use_of_argument(node, position, literals, use_of_result=use) for position in (0, 1))
    for position, child in enumerate(children):
        yield from _checked_references(child, later_use if position else first_use)


def _use_of_argument(node: Node, position: int, literals: list[Node], use_of_result: Use) -> Use:
    """Say what a node needs of its argument at a position. `literals` are the constants among its arguments."""
    function = function_of(node)
    if function in JOINING_FUNCTIONS or function == "pg_typeof" or node["type"] in ("ARRAY_SLICE", "ARRAY_EXTRACT"):
        return "text"
    if function in TEXT_FUNCTIONS:
        counts_characters = position > 0 and function in ("left", "right", "substring", "substr")
        return "integer" if counts_characters else "text"
    if function in INTEGER_FUNCTIONS or (use_of_result == "integer" and function in ("+", "-", "*")):
        return "integer"
    if function in NUMBER_FUNCTIONS:
        return "number"
    if function in DATE_FUNCTIONS or cast_type_of(node) == "DATE":
        return "date"
    if function in ("+", "-"):
        return "term"
    if node["class"] == "CAST":
        return "text" if cast_type_of(node) in TEXT_TYPES else "any"
    if node["class"] in ("COMPARISON", "BETWEEN") or node["type"] in ("COMPARE_IN", "COMPARE_NOT_IN"):
        return _use_in_comparison(node, literals)
    kinds = {literal["kind"] for literal in literals} - {"NULL"}
    if use_of_result == "text" and "STRING" not in kinds and (kinds or function in ("least", "greatest")):
        return "any"  # The choice is among numbers, though its result becomes text.
    passes_argument_on = node["type"] == "OPERATOR_COALESCE" or function in ("ifnull", "least", "greatest")
    return use_of_result if passes_argument_on else "any"


def _use_in_comparison(node: Node, literals: list[Node]) -> Use:
    """Judge by the constants. Text in quotes is matched as typed, unless it is an ISO date or is compared in size."""
    kinds = {literal["kind"] for literal in literals}
    if kinds & NUMBER_LITERALS:
        return "number"
    texts = [literal.get("text", "") for literal in literals]
    if any(len(text) == len("2000-01-01") and text[4] == text[7] == "-" for text in texts):
        return "date"
    is_equality = node["type"] in ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN")
    return "text" if "STRING" in kinds and is_equality else "any"
