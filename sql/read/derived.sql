{# A review's expressions, computed on a staged file. They have been checked to read only their `inputs`. #}
{% import 'read/columns.sql' as read %}

{# An input's value, as expressions see it. #}
{% macro input_value(input) -%}
  {% set parsed = 'parsed' ~ input.number %}
  {% if input.kind == 'text' -%}
    {{ read.respelled("nullif(trimmed(" ~ parsed ~ "), '')", input.format) }}
  {%- elif input.kind == 'date' -%}
    {{ parsed }}
  {%- else -%}
    CASE WHEN abs({{ parsed }}) < 1e18 THEN {{ parsed }}{{ read.whole.get(input.kind, '') }} END
  {%- endif %}
{%- endmacro %}

{# What is wrong with an input in this row, or null. #}
{% macro input_fault(input) -%}
  {% set parsed = 'parsed' ~ input.number %}
  {% set column = input.column %}
  {% if input.kind == 'text' and input.format.get('is_code') and column.kind == 'number' -%}
    {{ ("'%s' holds codes with leading zeros, so store it as text, not as the number " % column.name) | literal }}
        || nullif({{ parsed }}, '')
  {%- elif input.kind == 'text' -%}
    NULL::VARCHAR
  {%- elif input.kind in read.whole -%}
    CASE WHEN {{ read.unreadable(column, parsed) }} OR abs({{ parsed }}) % 1 > 0 OR abs({{ parsed }}) > 9e15
        THEN {{ ("'%s' is not a whole number of up to 15 digits: " % column.name) | literal }}
            || {{ column.slot }}::VARCHAR END
  {%- else -%}
    CASE WHEN {{ read.unreadable(column, parsed) }}
        THEN {{ ("'%s' is not a %s: " % (column.name, input.kind)) | literal }} || {{ column.slot }}::VARCHAR END
  {%- endif %}
{%- endmacro %}

{% macro first_fault(input_numbers) -%}
  coalesce({% for number in input_numbers %}fault{{ number }}, {% endfor %}NULL::VARCHAR)
{%- endmacro %}

{# The relation `derived`: the raw rows with their inputs, and then each expression, which may read those before it.
   An expression is null where one of its inputs has a fault. #}
{% macro with_derived() %}
WITH parsed AS (
    SELECT *,
        {% for input in inputs %}
        {{ read.value(input.column) }} AS parsed{{ input.number }},
        {% endfor %}
    FROM {{ raw_view }}
), step0 AS (
    SELECT *,
        {% for input in inputs %}
        {{ input_value(input) }} AS input{{ input.number }},
        {{ input_fault(input) }} AS fault{{ input.number }},
        {% endfor %}
    FROM parsed
{% for expression in expressions %}
), step{{ loop.index }} AS (
    SELECT *,
        CASE WHEN {{ first_fault(expression.inputs) }} IS NULL AND ragged IS NULL
            THEN {{ expression.sql }} END AS derived{{ loop.index0 }}
    FROM step{{ loop.index0 }}
{% endfor %}
), derived AS (
    FROM step{{ expressions | length }}
)
{% endmacro %}

-- name: try_last
-- Compute the last expression for every row, to see whether it fails.
{{ with_derived() }}
SELECT max(hash(derived{{ expressions | length - 1 }})) FROM derived

-- name: stage
-- A staged view of the `outputs`, with the first fault among the inputs of each peril's fields.
CREATE VIEW {{ view }} AS
{{ with_derived() }}
SELECT
    line,
    ragged,
    {% for output in outputs %}
    derived.{{ output }} AS c{{ loop.index0 }},
    {% endfor %}
    margin,
    {% for prefix, input_numbers in inputs_by_prefix.items() %}
    {{ first_fault(input_numbers) }} AS {{ prefix }}fault,
    {% endfor %}
FROM derived

-- name: count_kinds
-- How many of a column's values are numbers or dates. A leading zero, or more digits than a double holds, marks a code.
WITH texts AS (
    SELECT trimmed({{ read.value(column) }}) AS text, count(*) AS rows FROM {{ view }} GROUP BY ALL
), readings AS (
    SELECT text, rows, coalesce(number_with_point(text), number_with_comma(text)) AS number
    FROM texts
    WHERE text NOT IN ('', '.', '-', {{ (read.nothing + column.empty_values) | map('literal') | join(', ') }})
)
SELECT
    coalesce(sum(rows), 0) AS filled,
    coalesce(sum(rows) FILTER (number IS NOT NULL), 0) AS numbers,
    coalesce(sum(rows) FILTER (
        number IS NULL AND coalesce(any_date(text, '%d/%m'), any_date(text, '%m/%d')) IS NOT NULL), 0) AS dates,
    bool_or(regexp_full_match(text, '0\d+|\d{16,}')) AS has_codes,
    bool_or(number <> floor(number)) AS has_fractions,
    list(DISTINCT text) FILTER (lower(text) = 'true') AS spellings_of_true,
    list(DISTINCT text) FILTER (lower(text) = 'false') AS spellings_of_false
FROM readings
