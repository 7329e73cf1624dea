-- Rows whose key another row has in the same year or, with dates, on the same day.
WITH kept AS (FROM policy_entries WHERE status = {{ Status.KEPT | literal }} AND key IS NOT NULL),
repeated AS (FROM kept SEMI JOIN (SELECT key, year FROM kept GROUP BY ALL HAVING count(*) > 1) USING (key, year)),
found AS (
    SELECT DISTINCT 0 AS source, file, line, 'key ' || key AS detail
    FROM repeated
    {% if transactions %}
    -- Movements repeat their key, but should not add up to more than the year.
    {{ 'QUALIFY sum(exposure) OVER (PARTITION BY key, year) > 1.003' if dated else 'WHERE false' }}
    {% elif dated %}
    QUALIFY piece_start < max(piece_stop) OVER (
        PARTITION BY key, year ORDER BY piece_start, file, line ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
    {% else %}
    QUALIFY row_number() OVER (PARTITION BY key, year ORDER BY file, line) > 1
    {% endif %}
)
{% include 'checks/examples.sql' %}
