{# The raw rows with the inputs of some expressions, and then each expression. They have been checked to read only these. #}
{% import 'read/columns.sql' as read %}
{% macro first_fault(numbers) %}coalesce({% for number in numbers %}fault{{ number }}, {% endfor %}NULL::VARCHAR){% endmacro %}
WITH parsed AS (
    SELECT *, {% for kind, column, held in inputs %}{{ read.value(column) }} AS parsed{{ loop.index0 }}, {% endfor %}

    FROM {{ raw.view }}
), step0 AS (
    SELECT *,
        {% for kind, column, held in inputs %}
        {% set value = 'parsed%d' % loop.index0 %}
        {% if kind == 'text' %}{{ read.respelled("nullif(trimmed(%s), '')" % value, held) }}
        {%- elif kind == 'date' %}{{ value }}
        {%- else %}CASE WHEN abs({{ value }}) < 1e18 THEN {{ value }}{{ read.whole.get(kind, '') }} END
        {%- endif %} AS input{{ loop.index0 }},
        {% endfor %}
        {% for kind, column, held in inputs %}
        {% set value = 'parsed%d' % loop.index0 %}
        {% if kind == 'text' and held.get('is_code') and column.kind == 'number' %}
        {{ ("'%s' holds codes with leading zeros, so store it as text, not as the number " % column.name) | literal }} || nullif({{ value }}, '')
        {%- elif kind == 'text' %}NULL::VARCHAR
        {%- else %}
        CASE WHEN {{ read.unreadable(column, value) }}{{ ' OR abs(%s) %% 1 > 0 OR abs(%s) > 9e15' % (value, value) if kind in read.whole }}
            THEN {{ ("'%s' is not a %s: " % (column.name, 'whole number of up to 15 digits' if kind in read.whole else kind)) | literal }} || {{ column.slot }}::VARCHAR END
        {%- endif %} AS fault{{ loop.index0 }},
        {% endfor %}
    FROM parsed
), step1 AS (
    SELECT *, {% for owner, numbers in owned.items() %}{{ first_fault(numbers) }} AS {{ owner }}fault, {% endfor %} FROM step0
){% for expression, numbers in expressions %}, step{{ loop.index + 1 }} AS (
    SELECT *, CASE WHEN {{ first_fault(numbers) }} IS NULL AND ragged IS NULL THEN {{ expression }} END AS derived{{ loop.index0 }} FROM step{{ loop.index }}
){% endfor %}
