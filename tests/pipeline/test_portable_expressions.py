"""Each function that rate.sql claims for PostgreSQL gives, in both databases, what the expression gives in DuckDB."""

import io
import math

import duckdb
import numpy as np
import pandas as pd
import pytest

from tariff_pipeline.published import portable_expressions
from tariff_pipeline.published.portable_expressions import NotPortableError, Value, functions, portable
from tariff_pipeline.review.expressions import parse_expression
from tariff_pipeline.review.sql_functions import FUNCTIONS
from tests.postgres import postgres

TEXTS = [
    "",
    " ",
    "a",
    "B",
    "ab",
    "AB1 2CD",
    "Zürich",
    "ÉΣßİǆ",
    " x\u00a0",
    "\tx\t",
    "a\nb",
    "a\\b",
    "5%_",
    "e\u0301",
    "٣4",
]
HALVES = [0.5, -0.5, 1.5, 2.5, -2.5, 0.25, 1.005, 2.675, 0.49999999999999994, 12.499999999999998, 1374001.5, -15, 25]
DAYS = ["2023-01-31", "2023-02-28", "2024-02-29", "2024-02-28", "2020-02-29", "2021-01-03", "2024-12-30", "1969-03-31"]
COLUMNS = {  # Each with its type here, in DuckDB and in PostgreSQL, and its awkward values.
    "st": ("text", "TEXT", 'TEXT COLLATE "en-x-icu"', TEXTS),
    "xy": ("double", "DOUBLE", "FLOAT8", [0.0, -0.0, 1, -1, 2, -7, 0.1, 1e-5, 1e14, math.inf, -math.inf, *HALVES]),
    "ij": ("integer", "BIGINT", "BIGINT", [0, 1, -1, 2, -2, 3, -7, 8, 15, -25]),
    "de": ("date", "DATE", "DATE", DAYS),
    "pq": ("boolean", "BOOLEAN", "BOOLEAN", [True, False]),
}
NAMES = {name: column for pair, column in COLUMNS.items() for name in pair}
PERIODS = ["day", "month", "quarter", "year"]
PATTERNS = [
    "AB.*",
    "a.b",
    "^a|b$",
    r"\d",
    r"^\w+\s\d[A-Z]{2}$",
    "[^a-z]",
    r"a\\b",
    "(?:Z|a)(ü|b)+",
    r"[\d%-]",
    "b$",
    "",
]
PLAIN_PATTERNS = ["[^0-9]", r"\s+", "^[A-Z]{1,2}", " .*$", r"\d", ".", "ü", "^.", "b$"]


def each(template, fillings):
    return [template.replace("#", filling) for filling in (fillings.split() if isinstance(fillings, str) else fillings)]


PORTABLE = [
    *each("x # y", "+ - * / = <> < <= > >="),
    *each("i # j", "+ - * / <"),
    *each("i # 1.25", "+ - * / % //"),
    *each("x # 2.5", "% // / ^"),
    *each("x # (i % 9)", "% / **"),
    *each("i # nullif(j, 0)", "// %"),
    *each("x // #", ["7", "nullif(y, 0)"]),
    *each("s # t", ["=", "<", ">=", "||", "LIKE", "NOT LIKE", "ILIKE", "NOT ILIKE", "IS DISTINCT FROM"]),
    *each("#(x)", "- abs sign floor ceil ceiling trunc sqrt exp ln log log10 isnan"),
    *each("#(x)", "sin cos tan asin acos atan radians"),
    *each("#(i)", "- abs sign floor ceil round trunc"),
    *each("#(i * 0.25)", "- abs floor ceil round trunc"),
    *each(
        "round(#)",
        [
            "x, 1",
            "x, 2",
            "x, 0",
            "x, -1",
            "i, 1",
            "i, -1",
            "i * 0.25, 1",
            "i * 2.5, -1",
            "x / y, 2",
            "least(abs(x), 1e15) * sign(x)",
        ],
    ),
    *each("#(x, y)", "atan2 least greatest coalesce ifnull nullif"),
    *each("#(least(abs(x), 9) * sign(x), greatest(least(y, 9), -9))", "pow power"),
    *each("#(s)", "lower upper trim ltrim rtrim length len"),
    *each(
        "#(s, t)", "trim ltrim rtrim starts_with ends_with prefix suffix contains strpos instr least greatest concat"
    ),
    *each("#(s, i)", "left right substring substr"),
    *each("#(s, i::INT, 'üx')", "lpad rpad"),
    *each("#(s, t, 'ßy')", "replace translate concat_ws"),
    *each("substring(s, #)", ["2", "0", "-2", "0, 3", "2, 2", "i, j", "-2, 1"]),
    *each("split_part(s, ' ', #)", "1 2 -1"),
    *each("s SIMILAR TO '#'", PATTERNS),
    *each("regexp_matches(s, '#')", PATTERNS),
    *each("regexp_replace(s, '#', '&')", PLAIN_PATTERNS),
    *each("regexp_replace(s, '#', '', 'g')", PLAIN_PATTERNS),
    *each("regexp_extract(s, '#')", PLAIN_PATTERNS),
    *each("s || #", ["p", "i", "d", "(x + 0)", "NULL || t"]),
    *each("concat(s, #)", ["p", "i, d", "-x", "NULL"]),
    *each("#(d)", "year quarter month week day dayofweek dayofyear last_day"),
    *each("date_part('#', d)", [*PERIODS, "week", "dow", "doy", "YEARS"]),
    *each("date_trunc('#', d)", [*PERIODS, "week"]),
    *each("date_diff('#', d, e)", PERIODS),
    *each("date_sub('#', d, e)", PERIODS),
    *each("d + to_#s(i::INTEGER)", "day week month year"),
    *each(
        "d #", ["- e", "+ i::INT", "- 3", "< e", ">= '2024-02-29'", "- INTERVAL 1 YEAR < e", "+ INTERVAL '2 months'"]
    ),
    *each("CAST(# AS INTEGER)", ["i", "i * 0.5", "least(greatest(x, -99), 99)", "p", "i || ''"]),
    *each("CAST(# AS DOUBLE)", ["i", "p", "i || '.5'"]),
    *each("CAST(# AS BOOLEAN)", ["x", "p", "p || ''"]),
    *each("x # BETWEEN -1 AND y", ["", "NOT"]),
    *each("s # IN ('a', t, NULL)", ["", "NOT"]),
    *each("p #", ["AND q", "OR NOT q", "IS NULL", "IS NOT NULL", "IS TRUE", "IS NOT FALSE", "= q"]),
    *[
        "1 + d",
        "(d - e) / 365",
        "make_date(2024 + i, 2, 28)",
        "strftime(d, '%d.%m.%Y')",
        "(d + INTERVAL 1 MONTH)::DATE",
    ],
    *["CASE WHEN p THEN i WHEN x > 1 THEN 0.5 END", "CASE i WHEN 1 THEN 'a' ELSE s END < 'B'", "if(p, x, 1e3) * pi()"],
    *["mod(x, 2)", "power(x, 2)", "position('b' IN s)", "coalesce(d, DATE '2000-01-01')", "i IN (1, 2.0)", "s ~ 'b'"],
]
UNPROVEN = [
    *each("#(s)", "reverse strip_accents"),
    *each("regexp_matches(s, '#')", ["(?i)a", r"\bA", "a*?", r"\pL", "[[:alpha:]]", r"[\s-x]"]),
    *each("regexp_replace(s, #)", ["'a|ab', ''", "'a*', 'x', 'g'", r"'a', '\0'", "t, ''", "'a', '', 'i'"]),
    *[
        "x % 0.1",
        "x % y",
        "log2(x)",
        "round(x, i::INT)",
        "TRY_CAST(s AS INTEGER)",
        "x::FLOAT",
        "x::DECIMAL(9, 2)",
        "s[2]",
    ],
    *["strptime(s, '%d')", "try_strptime(s, '%d')", "strftime(d, '%b')", "date_diff('week', d, e)", "s || 1.50"],
    *["s LIKE t ESCAPE '!'", "s ILIKE t ESCAPE '!'", "split_part(s, t, 1)", "d + INTERVAL '1 hour'", "pg_typeof(x)"],
]


def as_in_a_review(text):
    return parse_expression(text).sql(lambda reference: reference.column)


def rewritten(text):
    return portable(parse_expression(text), lambda column: Value(column.column, NAMES[column.column][0]))


def comparable(text, kind):
    """A result as text, without what only the printing of numbers changes."""
    if text is None or kind not in ("double", "decimal"):
        return text
    return "nan" if math.isnan(float(text)) else float(text)


@pytest.mark.slow
def test_both_databases_give_what_duckdb_makes_of_the_expression():
    random = np.random.default_rng(0)
    rows = [[[*values, None][random.integers(len(values) + 1)] for *_, values in NAMES.values()] for _ in range(600)]
    table = pd.DataFrame([[None if v is None else str(v) for v in row] for row in rows], columns=list(NAMES))
    table = table.astype(object).reset_index(names="n")
    values = [rewritten(text) for text in PORTABLE]

    def select(expressions):
        return f"SELECT {', '.join(f'({sql})::TEXT' for sql in expressions)} FROM quotes ORDER BY n"

    query = select(value.sql for value in values)
    with duckdb.connect() as connection:
        connection.register("texts", table)
        typed = ", ".join(f"{name}::{column[1]} AS {name}" for name, column in NAMES.items())
        connection.execute(f"CREATE TABLE quotes AS SELECT n, {typed} FROM texts")
        expected = connection.execute(select(as_in_a_review(text) for text in PORTABLE)).fetchall()
        in_duckdb = connection.execute(query).fetchall()
    typed = ", ".join(f"{name} {column[2]}" for name, column in NAMES.items())
    script = f"CREATE TABLE quotes (n int, {typed}); COPY quotes FROM STDIN (FORMAT csv, NULL 'none');\n"
    script += table.to_csv(index=False, header=False, na_rep="none", lineterminator="\n")
    with postgres() as run:
        printed = run(f"{script}\\.\n\\pset null none\n{query}")
    in_postgresql = pd.read_csv(io.StringIO(printed), dtype=object, na_filter=False).replace({"none": None}).to_numpy()

    differences = {}
    for engine, results in {"DuckDB": in_duckdb, "PostgreSQL": in_postgresql}.items():
        for row, right_values, found_values in zip(rows, expected, results, strict=True):
            for text, value, right, found in zip(PORTABLE, values, right_values, found_values, strict=True):
                if comparable(right, value.type) != comparable(found, value.type):
                    differences[text, engine] = (row, right, found)
    assert not differences, "\n".join(map(str, differences.items()))


def test_every_entry_is_tried_and_every_allowed_function_is_proven_or_refused(monkeypatch):
    tried, fill_in = [], portable_expressions._filled_in
    monkeypatch.setattr(portable_expressions, "_filled_in", lambda *given: tried.append(given[0]) or fill_in(*given))
    for text in PORTABLE:
        rewritten(text)
    assert [function for function in functions() if function not in tried] == []
    for text in UNPROVEN:
        with pytest.raises(NotPortableError):
            rewritten(text)
    named = {name for function in tried for name in function.names} | {
        "||",
        "~~*",
        "!~~*",
        "like_escape",
        "ilike_escape",
    }
    assert [name for name in FUNCTIONS - named if not any(f"{name}(" in text for text in PORTABLE + UNPROVEN)] == []
