{% import 'read/columns.sql' as read %}
{% from 'rate/checks.sql' import fails_any %}
SELECT {% for checks in notes.values() %}count(*) FILTER ({{ fails_any(checks, file) }}), {% endfor %}

FROM (SELECT *, {% for key, column in file.columns.items() %}{{ read.value(column) }} AS {{ key }}, {% endfor %} FROM {{ file.view }})
