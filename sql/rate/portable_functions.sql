{# The functions and operators that rate.sql can compute in PostgreSQL as DuckDB does. Any other makes it DuckDB's alone.
   tests/pipeline/test_portable_expressions.py tries each entry in both.

   An entry is a line `-- names(parameters) -> type`, and then SQL that both read alike, with $1 for the first argument.
   The first entry that fits is taken. A parameter is a type, or a constant of one of the kinds in `CONSTANTS` of
   published/portable_expressions.py, or a word in quotes. #}
{% set inf, nan = "'Infinity'::FLOAT8", "'NaN'::FLOAT8" %}
{# Unlike `sign`, this tells -0 from 0. #}
{% macro sign_of(number) %}sign(atan2({{ number }}, -1)){% endmacro %}
{# A half goes away from zero. PostgreSQL's own `round` takes a double's to the even neighbour. #}
{% macro rounded(number) %}trunc({{ number }} + {{ sign_of(number) }} * '0.49999999999999994'::FLOAT8){% endmacro %}
{% macro part(name, day) %}EXTRACT({{ name }} FROM {{ day }})::BIGINT{% endmacro %}
{% macro last_day(day) %}((date_trunc('month', {{ day }}::TIMESTAMP) + INTERVAL '1 month')::DATE - 1){% endmacro %}
{% macro padded(name, width) %}lpad({{ part(name, '$1') }}::TEXT, {{ width }}, '0'){% endmacro %}
{# How many boundaries of periods lie between $2 and $3. #}
{% macro periods(name, in_a_year) -%}
    ({{ in_a_year }} * ({{ part('year', '$3') }} - {{ part('year', '$2') }}) + {{ part(name, '$3') }} - {{ part(name, '$2') }})
{%- endmacro %}
{# Whether the last month up to `end` is incomplete. One that ends on its last day never is. #}
{% macro falls_short(start, end) -%}
    ({{ part('day', end) }} < {{ part('day', start) }} AND {{ part('day', end ~ '::DATE + 1') }} > 1)::INTEGER
{%- endmacro %}

{# Casts, named for the type that they give. #}
-- integer(integer) -> integer
$1
-- integer(decimal) -> integer
$1::BIGINT
-- integer(double) -> integer
$1::BIGINT
-- integer(text) -> integer
$1::BIGINT
-- integer(boolean) -> integer
$1::INTEGER
-- double(double) -> double
$1
-- double(text) -> double
$1::FLOAT8
-- double(boolean) -> double
$1::INTEGER::FLOAT8
-- boolean(boolean) -> boolean
$1
-- boolean(double) -> boolean
$1 <> 0
-- boolean(text) -> boolean
$1::BOOLEAN
-- date(timestamp) -> date
$1::DATE
-- interval(period) -> interval
$1::INTERVAL
-- text(text) -> text
$1
-- text(integer) -> text
$1::TEXT
-- text(boolean) -> text
$1::TEXT
-- text(date) -> text
{{ padded('year', 4) }} || '-' || {{ padded('month', 2) }} || '-' || {{ padded('day', 2) }}
{# The two spell NaN and huge numbers differently, so those stop the statement. #}
-- whole_number_text(double) -> text
CASE WHEN abs($1) < 1e15 THEN regexp_replace(($1 + 0)::TEXT, '[.]0$', '')
    WHEN $1 = {{ inf }} THEN 'inf' WHEN $1 = -{{ inf }} THEN '-inf' ELSE $1::TEXT::INTEGER::TEXT END

{# Arithmetic. PostgreSQL raises an error where DuckDB gives infinity or NaN. #}
{% for operator in '+-*' %}
-- {{ operator }}(integer, integer) -> integer
$1::BIGINT {{ operator }} $2
{% for type in ('decimal', 'double') %}
-- {{ operator }}({{ type }}, {{ type }}) -> {{ type }}
$1 {{ operator }} $2
{% endfor %}
{% endfor %}
{% for type in ('integer', 'decimal', 'double') %}
-- -({{ type }}) -> {{ type }}
-$1
-- abs({{ type }}) -> {{ type }}
abs($1)
{% endfor %}
-- /(double, nonzero) -> double
$1 / $2::FLOAT8
-- /(double, double) -> double
CASE WHEN $2 = 0 THEN $1 * {{ sign_of('$2') }} * {{ inf }} ELSE $1 / $2 END
-- //(integer, integer) -> integer
(($1 - $1 % $2) / $2)::BIGINT
{# Here a divisor of zero is an error in DuckDB too. #}
-- //(double, double) -> double
CASE WHEN $2 = 0 THEN $1::INTEGER % $2::INTEGER ELSE $1 / $2 END
{% for type in ('integer', 'decimal') %}
-- % mod({{ type }}, {{ type }}) -> {{ type }}
$1 % $2
{% endfor %}
{# PostgreSQL has no remainder of doubles. That of whole numbers is exact, and so is scaling by a power of two. #}
{% for divisor, scale in (('integer', 1), ('binary_fraction', 1024)) %}
{% set scaled = '(abs($1) * %d)' % scale %}
-- % mod(double, {{ divisor }}) -> double
CASE WHEN $2 <> 0 AND abs($1) < {{ inf }}
    THEN {{ sign_of('$1') }} * ({{ scaled }} - trunc({{ scaled }}) + trunc({{ scaled }})::BIGINT % ($2 * {{ scale }})::BIGINT) / {{ scale }}
    ELSE {{ nan }} * $1 * $2 END
{% endfor %}
-- trunc(integer) -> integer
$1
{# An expression's `round(x)` goes by 15 decimals. #}
-- round(double) -> double
trunc($1) + CASE WHEN abs($1 - trunc($1)) >= '0.4999999999999995'::FLOAT8 THEN sign($1) ELSE 0 END
-- round(integer, places) -> integer
$1
-- round(integer, negative) -> integer
round($1::DECIMAL(38, 0), $2)::BIGINT
-- round(decimal, places) -> decimal
round($1, $2)
-- round(decimal, negative) -> decimal
round($1, $2)
{% set scale = 'power(10::FLOAT8, abs($2))' %}
{# 2.675 is stored as a little less, yet times 100 it gives a half. Multiplying it in two parts shows the loss. #}
{% set scaled, leading = '($1 * %s)' % scale, '$1::FLOAT4::FLOAT8' %}
-- round(double, places) -> double
CASE WHEN abs({{ scaled }} - trunc({{ scaled }})) <> 0.5 THEN {{ rounded(scaled) }} / {{ scale }}
    WHEN $1 * (({{ leading }} * {{ scale }} - {{ scaled }}) + ($1 - {{ leading }}) * {{ scale }}) < 0
    THEN trunc({{ scaled }}) / {{ scale }} ELSE {{ rounded(scaled) }} / {{ scale }} END
-- round(double, negative) -> double
{{ rounded('($1 / %s)' % scale) }} * {{ scale }}
-- floor ceil ceiling(integer) -> double
$1::FLOAT8
{% for name in ('floor', 'ceil ceiling', 'trunc') %}
{% for type in ('decimal', 'double') %}
-- {{ name }}({{ type }}) -> {{ type }}
{{ name.split()[0] }}($1)
{% endfor %}
{% endfor %}
-- sign(double) -> integer
sign($1)::INTEGER
-- isnan(double) -> boolean
$1 = {{ nan }}
-- sqrt(double) -> double
CASE WHEN $1 < 0 THEN {{ nan }} ELSE sqrt($1) END
-- exp(double) -> double
CASE WHEN $1 < -746 THEN 0 WHEN $1 > 710 THEN $1 * {{ inf }} ELSE exp($1) END
{% for name in ('ln', 'log log10') %}
-- {{ name }}(double) -> double
CASE WHEN $1 < 0 THEN {{ nan }} WHEN $1 = 0 THEN -{{ inf }} ELSE {{ name.split()[0] }}($1) END
{% endfor %}
-- pow power ** ^(double, natural) -> double
power($1, $2::FLOAT8)
-- pow power ** ^(double, double) -> double
CASE WHEN $1 = 0 AND $2 < 0 THEN {{ sign_of('power($1, -$2)') }} * {{ inf }}
    WHEN $1 < 0 AND $2 <> trunc($2) THEN CASE WHEN $1 = -{{ inf }} THEN power(-$1, $2) ELSE {{ nan }} END
    ELSE power($1, $2) END
{% for name in ('sin', 'cos', 'tan') %}
-- {{ name }}(double) -> double
CASE WHEN abs($1) = {{ inf }} THEN {{ nan }} ELSE {{ name }}($1) END
{% endfor %}
{% for name in ('asin', 'acos') %}
-- {{ name }}(double) -> double
CASE WHEN abs($1) > 1 THEN {{ nan }} ELSE {{ name }}($1) END
{% endfor %}
-- atan(double) -> double
atan($1)
-- atan2(double, double) -> double
atan2($1, $2)
-- radians(double) -> double
radians($1)
-- pi() -> double
pi()

{# Text. #}
{% for name in ('left', 'right') %}
-- {{ name }}(text, integer) -> text
{{ name }}($1, $2::INTEGER)
{% endfor %}
-- substring substr(text, natural) -> text
substr($1, $2)
-- substring substr(text, natural, natural) -> text
substr($1, $2, $3)
{# A negative start counts from the end, and a negative length backwards. #}
-- substring substr(text, integer) -> text
CASE WHEN $2 < 0 THEN right($1, -$2::INTEGER) ELSE substr($1, $2::INTEGER) END
{% set start = '($2 + CASE WHEN $2 < 0 THEN length($1) + 1 ELSE 0 END)' %}
-- substring substr(text, integer, integer) -> text
CASE WHEN $2 + $3 IS NOT NULL THEN substr(
    left($1, greatest({{ start }} + greatest($3, 0) - 1, 0)::INTEGER), greatest({{ start }} + least($3, 0), 1)::INTEGER
) END
{# PostgreSQL's own `lower` and `upper` depend on its locale. #}
{% for name, (old, new) in case_changes.items() %}
-- {{ name }}(text) -> text
CASE WHEN $1 ~ '^[ -~]*$' THEN translate($1, {{ old[:26] | literal }}, {{ new[:26] | literal }})
    ELSE translate($1, {{ old | literal }}, {{ new | literal }}) END
{% endfor %}
{% for name in ('trim', 'ltrim', 'rtrim') %}
-- {{ name }}(text) -> text
{{ name }}($1, {{ spaces | literal }})
-- {{ name }}(text, text) -> text
{{ name }}($1, $2)
{% endfor %}
{% for name in ('lpad', 'rpad') %}
-- {{ name }}(text, integer, word) -> text
{{ name }}($1, $2::INTEGER, $3)
{% endfor %}
-- length len(text) -> integer
length($1)
{% for name in ('replace', 'translate') %}
-- {{ name }}(text, text, text) -> text
{{ name }}($1, $2, $3)
{% endfor %}
-- split_part(text, word, nonzero) -> text
split_part($1, $2, $3)
-- starts_with prefix(text, text) -> boolean
starts_with($1, $2)
-- ends_with suffix(text, text) -> boolean
right($1, length($2)) = $2
-- contains(text, text) -> boolean
strpos($1, $2) > 0
-- strpos instr position(text, text) -> integer
strpos($1, $2)
{# Only PostgreSQL takes a backslash for an escape unless told otherwise. #}
-- ~~(text, text) -> boolean
$1 LIKE $2 ESCAPE ''
-- !~~(text, text) -> boolean
$1 NOT LIKE $2 ESCAPE ''
{# Patterns have been rewritten in what the two dialects share. #}
-- regexp_full_match(text, pattern) -> boolean
$1 ~ ('^(?:' || $2 || ')$')
-- regexp_matches(text, pattern) -> boolean
$1 ~ ('^(?:.|\n)*(?:' || $2 || ')(?:.|\n)*$')
-- regexp_replace(text, plain_pattern, replacement) -> text
regexp_replace($1, $2, $3)
-- regexp_replace(text, plain_pattern, replacement, 'g') -> text
regexp_replace($1, $2, $3, 'g')
{# The match is put between two marks that Unicode keeps out of texts. #}
-- regexp_extract(text, plain_pattern) -> text
split_part(regexp_replace($1, '(' || $2 || ')', chr(64976) || '\1' || chr(64976)), chr(64976), 2)

{# Dates. A timestamp is always at midnight, since no interval is shorter than a day. #}
-- +(date, integer) -> date
$1 + $2::INTEGER
-- +(integer, date) -> date
$2 + $1::INTEGER
-- -(date, integer) -> date
$1 - $2::INTEGER
-- -(date, date) -> integer
$1 - $2
{% for operator in '+-' %}
-- {{ operator }}(timestamp, interval) -> timestamp
$1 {{ operator }} $2
{% endfor %}
{% for name, length in {'day': '1 day', 'week': '7 days', 'month': '1 month', 'year': '1 year'}.items() %}
-- to_{{ name }}s(integer) -> interval
$1 * INTERVAL '{{ length }}'
{% endfor %}
{% for name in ('year', 'quarter', 'month', 'week', 'day', 'dayofweek', 'dayofyear') %}
{% set field = {'dayofweek': 'dow', 'dayofyear': 'doy'}.get(name, name) %}
-- {{ name }}(timestamp) -> integer
{{ part(field, '$1') }}
-- date_part datepart('{{ field }}', timestamp) -> integer
{{ part(field, '$2') }}
{% endfor %}
{% for name in ('year', 'quarter', 'month', 'week', 'day') %}
-- date_trunc datetrunc('{{ name }}', timestamp) -> timestamp
date_trunc('{{ name }}', $2)
{% endfor %}
-- last_day(timestamp) -> date
{{ last_day('$1') }}
-- make_date(integer, integer, integer) -> date
make_date($1::INTEGER, $2::INTEGER, $3::INTEGER)
-- date_diff datediff date_sub datesub('day', timestamp, timestamp) -> integer
$3::DATE - $2::DATE
-- date_diff datediff('year', timestamp, timestamp) -> integer
{{ part('year', '$3') }} - {{ part('year', '$2') }}
{% for name, in_a_year in (('quarter', 4), ('month', 12)) %}
-- date_diff datediff('{{ name }}', timestamp, timestamp) -> integer
{{ periods(name, in_a_year) }}
{% endfor %}
{% for name, months in (('year', 12), ('quarter', 3), ('month', 1)) %}
-- date_sub datesub('{{ name }}', timestamp, timestamp) -> integer
trunc(({{ periods('month', 12) }}
    + CASE WHEN $2 <= $3 THEN -{{ falls_short('$2', '$3') }} ELSE {{ falls_short('$3', '$2') }} END
) / {{ months }}::FLOAT8)::BIGINT
{% endfor %}
{# A format is cut into these, and the texts between them. #}
{% for code, name, width in (('%Y', 'year', 4), ('%m', 'month', 2), ('%d', 'day', 2)) %}
-- strftime_{{ code[1] }}(timestamp) -> text
{{ padded(name, width) }}
{% endfor %}
