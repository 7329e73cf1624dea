{% import 'read/columns.sql' as read %}
SELECT line, reason, ragged, count(*) OVER () AS rows
FROM (
    SELECT line, ragged, CASE
        WHEN ragged IS NOT NULL THEN ragged
        {% if numbers and file.has_faults %}
        WHEN fault IS NOT NULL THEN fault
        {% endif %}
        {% for column in file.columns.values() if numbers and column.role == 'banded' %}
        WHEN {{ read.unreadable(column, read.value(column)) }}
            THEN {{ ("'%s' is not a number: " % column.name) | literal }} || {{ column.slot }}::VARCHAR
        {% endfor %}
        END AS reason
    FROM {{ file.view }})
WHERE reason IS NOT NULL
ORDER BY line
LIMIT 1
