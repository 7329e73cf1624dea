"""The SQL functions that an expression may use, since they read only their arguments, by what they take.

The names are those of DuckDB's syntax tree, in which operators are functions too, and LIKE is `~~`.
"""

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
