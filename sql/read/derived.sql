{# The raw rows with the inputs of some expressions, and then each expression. They have been checked to read only these. #}
{% import 'read/columns.sql' as read %}
WITH parsed AS (
    SELECT *, {% for kind, column in inputs %}{{ read.value(column) }} AS parsed{{ loop.index0 }}, {% endfor %}

    FROM {{ raw.view }}
), step0 AS (
    SELECT *,
        {% for kind, column in inputs %}
        {% set value = 'parsed%d' % loop.index0 %}
        {% if kind == 'text' %}nullif(trimmed({{ value }}), '')
        {%- elif kind == 'date' %}{{ value }}
        {%- else %}CASE WHEN abs({{ value }}) < 1e18 THEN {{ value }}{{ read.whole.get(kind, '') }} END
        {%- endif %} AS input{{ loop.index0 }},
        {% endfor %}
        CASE WHEN false THEN ''
        {% for kind, column in inputs if kind != 'text' %}
        {% set value = 'parsed%d' % inputs.index((kind, column)) %}
        WHEN {{ read.unreadable(column, value) }}{{ ' OR %s %% 1 > 0' % ('abs(%s)' % value) if kind in read.whole }}
            THEN {{ ("'%s' is not a %s: " % (column.name, 'whole number' if kind in read.whole else kind)) | literal }} || {{ column.slot }}::VARCHAR
        {% endfor %}
        END AS fault
    FROM parsed
){% for expression in expressions %}, step{{ loop.index }} AS (
    SELECT *, CASE WHEN fault IS NULL AND ragged IS NULL THEN {{ expression }} END AS derived{{ loop.index0 }} FROM step{{ loop.index0 }}
){% endfor %}
