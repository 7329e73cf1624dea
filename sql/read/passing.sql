{# A subquery: the staged rows that pass the `filters`. `wanted` has the alias and key of each field to give. #}
{% import 'read/columns.sql' as read %}
{% for file in files %}
SELECT
    {% for alias, key in wanted.items() %}
    {{ read.value(file.columns[key]) }} AS {{ alias }},
    {% endfor %}
FROM {{ file.view }}
WHERE ragged IS NULL
    {% for key, lookup in filters.items() %}
    AND {{ read.look_up(lookup, read.value(file.columns[key])) }} = 1
    {% endfor %}
{{ 'UNION ALL' if not loop.last }}
{% endfor %}
