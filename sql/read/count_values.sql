{% import 'read/columns.sql' as read %}
SELECT {{ read.value(column) }}, rows
FROM (
    SELECT {{ column.slot }}, count(*) AS rows
    FROM (SELECT {{ column.slot }} FROM {{ file.view }} WHERE ragged IS NULL {{ 'AND ' ~ file.columns[condition].slot if condition }} {{ 'LIMIT %d' % rows if rows }})
    GROUP BY ALL
    LIMIT {{ most + 1 }})
