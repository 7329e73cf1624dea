{% import 'read/columns.sql' as read %}
{% from 'rate/checks.sql' import fails %}
SELECT {% for check in checks %}count(*) FILTER ({{ fails(check, file) }}), {% endfor %}

FROM (SELECT *, {% for key, column in file.columns.items() %}{{ read.value(column) }} AS {{ key }}, {% endfor %} FROM {{ file.view }})
