{# The sample of a staged file that a draft is made from. #}
{% import 'read/columns.sql' as read %}

-- name: count_rows
SELECT count(*) AS rows FROM {{ file.view }} WHERE ragged IS NULL

-- name: draw
-- Keep the sample as text, and return it. The hash picks the same rows every time.
CREATE TABLE sample AS
SELECT
    {% for key, column in file.columns.items() %}
    trimmed({{ read.value(column) }}) AS {{ key }},
    {% endfor %}
FROM (
    FROM {{ file.view }}
    WHERE ragged IS NULL
    {% if sample_rows < file_rows %}
    ORDER BY hash(line) LIMIT {{ sample_rows }}
    {% endif %}
);

FROM sample

-- name: part
-- The rows of a share of the keys, or of the lines. Keys are hashed as numbers where they are such, since so they join.
WITH texts AS (
    SELECT line,
        {% for slot, column in file.columns.items() %}
        trimmed({{ read.value(column) }}) AS {{ slot }},
        {% endfor %}
    FROM {{ file.view }}
    WHERE ragged IS NULL
)
SELECT * EXCLUDE (line)
FROM texts
WHERE hash(
    {% for name in key %}
    {% for slot, column in file.columns.items() if column.name == name %}
    coalesce(try_cast({{ slot }} AS DOUBLE)::TEXT, {{ slot }}),
    {% endfor %}
    {% endfor %}
    {{ '0' if key else 'line' }}
) % 1000000 < {{ share * 1000000 }}

-- name: readings
-- Each text of a column with its rows, as a number with either decimal mark, and as a date in either order.
WITH texts AS (
    SELECT {{ column }} AS text, count(*) AS rows FROM sample GROUP BY ALL
), first_texts AS (
    -- Reading dates is slow, so a column's first values decide whether to try.
    SELECT coalesce(any_date(text, '%d/%m'), any_date(text, '%m/%d')) IS NOT NULL AS is_date
    FROM (SELECT {{ column }} AS text FROM sample WHERE length({{ column }}) > 4 LIMIT 200)
)
SELECT
    text,
    rows,
    number_with_point(text) AS with_point,
    number_with_comma(text) AS with_comma,
    CASE WHEN has_dates THEN any_date(text, '%d/%m')::TIMESTAMP END AS day_first,
    CASE WHEN has_dates THEN any_date(text, '%m/%d')::TIMESTAMP END AS month_first
FROM texts
CROSS JOIN (SELECT coalesce(avg(is_date::INTEGER) > 0.5, false) AS has_dates FROM first_texts)
