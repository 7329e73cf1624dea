-- The loaded rows, as the whole book or one peril has them. `beside` are tables of further columns for each line.
ATTACH {{ path | literal }} AS stored_{{ table }} (TYPE duckdb, READ_ONLY);
CREATE SCHEMA {{ table }};
CREATE VIEW {{ table }}.rows AS
FROM stored_{{ table }}.{{ view }}{% for other in beside %} LEFT JOIN {{ other }} USING (file, line){% endfor %}

