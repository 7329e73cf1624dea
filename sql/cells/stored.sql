-- The loaded rows of one `table`, the policies or the claims, before they are cut, joined or summed.

-- name: attach
-- Make the view `rows`, as the whole book or one peril has them. `beside` are tables of further columns for each line.
ATTACH {{ path | literal }} AS stored_{{ table }} (TYPE duckdb, READ_ONLY);
CREATE SCHEMA {{ table }};
CREATE VIEW {{ table }}.rows AS
FROM stored_{{ table }}.{{ view }}
{% for other in beside %}
LEFT JOIN {{ other }} USING (file, line)
{% endfor %}

-- name: largest
-- The largest size of each measure, which decides the decimal type that it is summed in.
SELECT
    {% for key in numbers %}
    coalesce(max(abs({{ key }})), 0) AS {{ key }},
    {% endfor %}
FROM {{ table }}.rows

-- name: years
-- The years that the rows have, whether or not they count.
SELECT DISTINCT {{ 'year(first_day)' if plan.dated and table == 'policies' else 'year' }} AS year_of_row
FROM {{ table }}.rows
WHERE year_of_row IS NOT NULL
ORDER BY year_of_row

-- name: totals
-- What was read, and how many values are empty. The reconciliation tests the cutting, joining and grouping against it.
{% import 'cells/macros.sql' as macros with context %}
{% set has_terms = plan.dated and table == 'policies' %}
SELECT count(*){{ ' FILTER (piece = 0)' if plan.has_pieces and table == 'policies' }} AS rows,
    {% if has_terms %}
    coalesce(sum({{ macros.years_between('first_day', 'stop') }}), 0) AS exposure,
    {% endif %}
    {% for key, value in (plan.policy_values if table == 'policies' else plan.claim_values).items() %}
    coalesce(sum(({{ value }})::{{ plan.types[key] }}), 0) AS {{ key }},
    count(*) FILTER ({{ value }} IS NULL AND status IS NULL AND reason IS NULL) AS empty_{{ key }},
    {% endfor %}
FROM (
    SELECT *,
        {% if has_terms %}
        {{ macros.stop_day() }} AS stop, {{ macros.priced_on() }} AS priced_on,
        {% endif %}
    FROM {{ table }}.rows
)
