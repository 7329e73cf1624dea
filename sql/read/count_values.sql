{% import 'read/columns.sql' as read %}
SELECT {{ read.value(column) }}, rows
FROM (
    SELECT {{ column.slot }}, count(*) AS rows
    FROM {{ file.view }}
    WHERE ragged IS NULL {{ 'AND ' ~ file.columns[condition].slot if condition }} {{ 'AND line <= %d' % rows if rows }}
    GROUP BY ALL
    LIMIT {{ most + 1 }})
