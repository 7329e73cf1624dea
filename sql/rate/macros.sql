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

{# rate.sql uses the macros below too, so PostgreSQL must read them. Their arguments are SQL, or lists of it.
   `policy` has the columns of the `key` and the `period` that make rows one policy. #}
{% macro first_peril(covers) -%}
    CASE {% for cover in covers %}WHEN {{ cover }} THEN {{ loop.index }} {% endfor %}ELSE 9999 END
{%- endmacro %}

{% macro lacks_key(policy) -%}
    {% for column in policy.key %}coalesce(trim({{ column }}::TEXT), '') = ''{{ ' OR ' if not loop.last }}{% endfor %}
{%- endmacro %}

{% macro by_policy(policy) -%}
    PARTITION BY {% for column in policy.key + policy.period %}trim({{ column }}::TEXT){{ ', ' if not loop.last }}{% endfor %}
{%- endmacro %}

{# 1 for a row that pays the fixed expense, and else 0: for those with their policy's first peril, and those without a key. #}
{% macro pays_expense(policy, covers) -%}
    (
        {{ lacks_key(policy) }} OR
        {{ first_peril(covers) }} = min({{ first_peril(covers) }}) OVER (
            {{ by_policy(policy) }}
        )
    )::INTEGER
{%- endmacro %}

{# The rate, raised to the minimum. Not by greatest(), which would give an unknown rate the minimum. #}
{% macro at_least(rate, minimum) -%}
    CASE WHEN {{ rate }} < {{ minimum }} THEN {{ minimum }} ELSE {{ rate }} END
{%- endmacro %}

{# The same where a policy has a row for each cover: the row that pays the expense also pays what the policy lacks.
   That is unknown where another of its rows has no rate, unless the rest reach the minimum. `rates` are the perils'. #}
{% macro policy_at_least(rate, minimum, policy, covers, rates) -%}
    {% set other_rows -%}
        ({{ by_policy(policy) }} ORDER BY {{ first_peril(covers) }} DESC RANGE BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
    {%- endset %}
    {% set other_covers -%}
        {% for cover in covers %}
            - CASE WHEN {{ cover }} THEN 0 ELSE coalesce(avg(CASE WHEN {{ cover }} THEN {{ rates[loop.index0] }} END) OVER {{ other_rows }}, 0) END
        {% endfor %}
    {%- endset %}
    CASE
        WHEN {{ lacks_key(policy) }} THEN {{ at_least(rate, minimum) }}
        WHEN {{ pays_expense(policy, covers) }} = 0 OR {{ rate }} IS NULL OR {{ rate }} >= {{ minimum }}
            {{ other_covers }}
        THEN {{ rate }}
        WHEN count(CASE WHEN {{ rates | join(' + ') }} IS NULL THEN 1 END) OVER {{ other_rows }} = 0
        THEN {{ minimum }}
            {{ other_covers }}
    END
{%- endmacro %}

{# The rate of a row: the perils' `rates` and the `expense` and, with a `minimum`, no less than that. #}
{% macro total(rates, expense, minimum, policy, covers) -%}
    {% set sum -%}
        {{ rates | join(' + ') }} + {{ expense }}{% if policy %} * {{ pays_expense(policy, covers) }}{% endif %}
    {%- endset %}
    {% if minimum and policy %}
    {{ policy_at_least(sum, minimum, policy, covers, rates) }}
    {%- elif minimum %}
    {{ at_least(sum, minimum) }}
    {%- else %}
    {{ sum }}
    {%- endif %}
{%- endmacro %}
