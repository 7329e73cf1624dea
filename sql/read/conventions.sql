{# How the column `slot` of a staged view writes its numbers or its dates. #}

{# The end of a query over `readings`, which has each text as either convention reads it. #}
{% macro count_readings() %}
SELECT
    coalesce(sum(rows) FILTER (as_default IS NOT NULL AND as_alternative IS NULL), 0) AS for_default,
    coalesce(sum(rows) FILTER (as_default IS NULL AND as_alternative IS NOT NULL), 0) AS for_alternative,
    sum(rows) FILTER (as_default <> as_alternative) AS both_ways,
    min(line) FILTER (as_default <> as_alternative) AS line,
    arg_min(text, line) FILTER (as_default <> as_alternative) AS example
FROM readings
{% endmacro %}

-- name: has_plain_numbers
-- A quick answer for the usual column: no commas, and early points that can only be decimal ones.
SELECT NOT EXISTS (FROM {{ view }} WHERE contains({{ slot }}::VARCHAR, ','))
   AND NOT EXISTS (FROM {{ view }} WHERE {{ slot }}::VARCHAR LIKE '%.%.%')
   AND (SELECT 10 * count(*) FILTER (regexp_full_match(text, '-?(\d+\.(\d\d?|\d{4,})|0\.\d+)')) > count(*)
        FROM (SELECT {{ slot }}::VARCHAR AS text FROM {{ view }} LIMIT 10000)
        WHERE contains(text, '.')) AS plain

-- name: decimal_mark
-- How many rows can be read only with a decimal point, only with a decimal comma, or both ways; and the first of those.
WITH texts AS (
    SELECT {{ slot }}::VARCHAR AS text, min(line) AS line, count(*) AS rows
    FROM {{ view }}
    WHERE contains({{ slot }}::VARCHAR, '.') OR contains({{ slot }}::VARCHAR, ',')
    GROUP BY ALL
), readings AS (
    SELECT *, number_with_point(text) AS as_default, number_with_comma(text) AS as_alternative FROM texts
)
{{ count_readings() }}

-- name: date_order
-- How many rows can be read only day first, only month first, or both ways; and the first of those.
WITH texts AS (
    SELECT {{ slot }}::VARCHAR AS text, min(line) AS line, count(*) AS rows FROM {{ view }} GROUP BY ALL
), readings AS (
    SELECT *, any_date(text, '%d/%m') AS as_default, any_date(text, '%m/%d') AS as_alternative FROM texts
)
{{ count_readings() }}

-- name: fits_pattern
SELECT EXISTS (FROM {{ view }} WHERE try_strptime(trimmed({{ slot }}::VARCHAR), {{ pattern | literal }}) IS NOT NULL) AS fits

-- name: try_date_pattern
-- Fails where the pattern is unusable.
SELECT try_strptime('', {{ pattern | literal }})
