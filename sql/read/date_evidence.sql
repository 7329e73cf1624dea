-- Which values can be read only day first, only month first, or both ways.
WITH dates AS (
    SELECT {{ column.slot }}::VARCHAR AS text, min(line) AS line, count(*) AS rows FROM {{ file.view }} GROUP BY ALL
), readings AS (
    SELECT *, any_date(text, '%d/%m') AS first, any_date(text, '%m/%d') AS second FROM dates
)
{% include 'read/evidence.sql' %}
