{# The staged rows that pass the filters, with the values of some of their columns. #}
{% import 'read/columns.sql' as read %}
{% for file in files %}
SELECT {% for alias, key in wanted.items() %}{{ read.value(file.columns[key]) }} AS {{ alias }}, {% endfor %}

FROM {{ file.view }}
WHERE ragged IS NULL
    {% for key, table in filters.items() %}
    AND {{ read.look_up(table, read.value(file.columns[key])) }} = 1
    {% endfor %}
{{ 'UNION ALL' if not loop.last }}
{% endfor %}
