-- Which values can be read only with a decimal point, only with a decimal comma, or both ways.
WITH marked AS (
    SELECT {{ column.slot }}::VARCHAR AS text, min(line) AS line, count(*) AS rows
    FROM {{ file.view }}
    WHERE contains({{ column.slot }}::VARCHAR, '.') OR contains({{ column.slot }}::VARCHAR, ',')
    GROUP BY ALL
), readings AS (
    SELECT *, number_with_point(text) AS first, number_with_comma(text) AS second FROM marked
)
{% include 'read/evidence.sql' %}
