{% import 'read/columns.sql' as read %}
SELECT {{ read.level(factor, 'value') }}, count(*)
FROM (SELECT *, {{ read.value(column) }} AS value FROM {{ file.view }})
WHERE NOT {{ read.unreadable(column, 'value') }}
GROUP BY ALL
