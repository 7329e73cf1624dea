{% import 'read/columns.sql' as read %}
SELECT {{ read.level(factor, 'value') }}, count(*)
FROM (SELECT *, {{ read.value(file.columns[key]) }} AS value FROM {{ file.view }})
WHERE NOT {{ read.unreadable(file.columns[key], 'value') }} {{ 'AND ' ~ file.columns[cover].slot if cover }}
GROUP BY ALL
