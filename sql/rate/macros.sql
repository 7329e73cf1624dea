{# What the statements over a staged file of quotes share. #}
{% import 'read/columns.sql' as read %}

{# The file's rows, with the parsed value of each field under its key. #}
{% macro parsed_rows(file) %}
    SELECT *,
    {% for key, column in file.columns.items() %}
        {{ read.value(column) }} AS {{ key }},
    {% endfor %}
    FROM {{ file.view }}
{% endmacro %}

{# The conditions below are on `parsed_rows`. #}
{% macro is_unreadable(file, key) -%}
    {{ read.unreadable(file.columns[key], key) }}
{%- endmacro %}

{# `cover` is the key of a peril's cover, or none where all rows have it. #}
{% macro is_covered(file, cover) -%}
    {{ file.columns[cover].slot if cover else 'true' }}
{%- endmacro %}

{% macro fails(file, check) -%}
    {% if check.fitted_range %}
    {% set lowest, highest = check.fitted_range %}
    abs({{ check.key }}) < 1e18 AND {{ check.key }} NOT BETWEEN {{ lowest | literal }} AND {{ highest | literal }}
    {% elif check.passes and file.columns[check.key].is_derived %}
    fault IS NULL AND {{ read.look_up(check.passes, check.key) }} = 0
    {% elif check.passes %}
    {{ read.look_up(check.passes, check.key) }} = 0
    {% elif check.key == 'fault' %}
    fault IS NOT NULL
    {% else %}
    {{ is_unreadable(file, check.key) }}
    {% endif %}
{%- endmacro %}

{% macro fails_any(file, checks) -%}
    (false
    {% for check in checks %}
    OR ({{ fails(file, check) }}) AND {{ is_covered(file, check.cover) }}
    {% endfor %}
    )
{%- endmacro %}

{# 1 for a row that pays the fixed expense, and else 0: for those with their policy's first peril, and those without a key.
   The arguments are lists of SQL. rate.sql uses this too, so PostgreSQL must read it. #}
{% macro pays_expense(key, period, covers) -%}
    {% set first_peril -%}
        CASE {% for cover in covers %}WHEN {{ cover }} THEN {{ loop.index }} {% endfor %}ELSE 9999 END
    {%- endset %}
    (
        {% for column in key %}
        coalesce(trim({{ column }}::TEXT), '') = '' OR
        {% endfor %}
        {{ first_peril }} = min({{ first_peril }}) OVER (
            PARTITION BY {% for column in key + period %}trim({{ column }}::TEXT){{ ', ' if not loop.last }}{% endfor %}

        )
    )::INTEGER
{%- endmacro %}
