-- Straight from the loaded rows, so that the reconciliation tests the cutting, joining and grouping.
{% import 'cells/shared.sql' as shared with context %}
SELECT count(*) AS rows,
    {% if dated and table == 'policies' %}
    coalesce(sum({{ shared.years_between('first_day', 'stop') }}), 0) AS exposure,
    {% endif %}
    {% for key, value in values.items() %}
    coalesce(sum(({{ value }})::{{ types[key] }}), 0) AS {{ key }},
    count(*) FILTER ({{ value }} IS NULL AND status IS NULL AND reason IS NULL) AS empty_{{ key }},
    {% endfor %}
FROM (SELECT *, {{ shared.stop() if dated and table == 'policies' else 'NULL' }} AS stop FROM {{ table }}.rows)
