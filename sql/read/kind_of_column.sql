-- How many of a column's values are numbers or dates. A leading zero, or more digits than a double holds, marks a code.
{% import 'read/columns.sql' as read %}
WITH found AS (
    SELECT text, rows, coalesce(number_with_point(text), number_with_comma(text)) AS number
    FROM (SELECT trimmed({{ read.value(column) }}) AS text, count(*) AS rows FROM {{ file.view }} GROUP BY ALL)
    WHERE text NOT IN ({% for word in read.nothing + column.empty_values %}{{ word | literal }}, {% endfor %}'', '.', '-')
)
SELECT coalesce(sum(rows), 0) AS filled, coalesce(sum(rows) FILTER (number IS NOT NULL), 0) AS numbers,
    coalesce(sum(rows) FILTER (number IS NULL AND coalesce(any_date(text, '%d/%m'), any_date(text, '%m/%d')) IS NOT NULL), 0) AS dates,
    bool_or(regexp_full_match(text, '0\d+|\d{16,}')) AS codes, bool_or(number <> floor(number)) AS fractions,
    list(DISTINCT text) FILTER (lower(text) = 'true') AS "true", list(DISTINCT text) FILTER (lower(text) = 'false') AS "false"
FROM found
