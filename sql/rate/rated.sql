-- The start of a query: `rated` is the file with `rate0`, `rate1`, ... for the perils, and their `total`.
-- A peril's rate = sum(base terms) * product(multipliers) + product(interaction scores).
-- Terms are looked up by position instead of joined, which keeps the rows in order.
{% import 'read/columns.sql' as read %}
{% from 'rate/macros.sql' import is_covered, is_unreadable, parsed_rows %}
{# The row's term of each table, joined by the operator. #}
{% macro combined(tables, operator, neutral) -%}
    (
    {% for table in tables %}
        getvariable('{{ table.variable }}')[1
        {%- for code, stride in table.strides.items() %} + {{ stride }}::BIGINT * {{ code }}{% endfor -%}
        ] {{ operator }}
    {% endfor %}
        {{ neutral }}
    )
{%- endmacro %}
WITH parsed AS (
    {{ parsed_rows(file) }}
), with_levels AS (
    -- The position of each factor's level in the tariff, or -1 for an unseen one.
    SELECT *,
    {% for part in parts %}
    {% for factor in part.factors.values() %}
        {{ read.level(factor.coding, factor.key) }} AS {{ factor.level_column }},
    {% endfor %}
    {% endfor %}
    FROM parsed
), with_codes AS (
    -- The position that is rated. An unseen level may take the base level's, or that of an average:
    -- after a factor's levels comes the portfolio's average, and then that of each level of its parent.
    SELECT *,
    {% for part in parts %}
    {% for factor in part.factors.values() %}
        {% if factor.has_unseen %}
        CASE
            WHEN {{ factor.level_column }} >= 0 THEN {{ factor.level_column }}
            {% if factor.parent in part.factors %}
            ELSE {{ factor.unseen_code }}::INTEGER + 1 + {{ part.factors[factor.parent].level_column }}
            {% else %}
            ELSE {{ factor.unseen_code }}::INTEGER
            {% endif %}
        END AS {{ factor.code_column }},
        {% else %}
        {{ factor.level_column }} AS {{ factor.code_column }},
        {% endif %}
    {% endfor %}
    {% endfor %}
    FROM with_levels
), by_peril AS (
    SELECT *,
    {% for part in parts %}
        CASE
            {% if file.has_faults %}
            WHEN fault IS NOT NULL THEN NULL
            {% endif %}
            {% if part.cover %}
            WHEN {{ is_covered(file, part.cover) }} IS NOT TRUE THEN 0
            {% endif %}
            WHEN least({% for factor in part.factors.values() %}{{ factor.code_column }}, {% endfor %}0) = 0
            {% for factor in part.factors.values() if factor.coding.bounds %}
                AND NOT {{ is_unreadable(file, factor.key) }}
            {% endfor %}
            THEN {{ combined(part.tables.base, '+', 0) }} * {{ combined(part.tables.multiplier, '*', 1) }}
            {% if part.tables.interaction %}
                + {{ combined(part.tables.interaction, '*', 1) }}
            {% endif %}
        END::DOUBLE AS rate{{ loop.index0 }},
    {% endfor %}
    FROM with_codes
), rated AS (
    SELECT *, {% for part in parts %}rate{{ loop.index0 }} + {% endfor %}{{ expense | literal }} AS total
    FROM by_peril
)
