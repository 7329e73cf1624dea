-- The start of a query: `rated` is the file with `rate0`, `rate1`, ... for the perils, and their `total`,
-- which is the larger of `before_minimum` and the minimum rate.
-- A peril's rate = sum(base terms) * product(multipliers) + product(interaction scores).
-- Terms are looked up by position instead of joined, so that the rows seldom need sorting again.
{% import 'read/columns.sql' as read %}
{% from 'rate/macros.sql' import is_covered, is_unreadable, parsed_rows, total %}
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
    -- The position that is rated. An unseen level may take the base level's, or bring an average rate.
    SELECT *,
    {% for part in parts %}
    {% for factor in part.factors.values() %}
        {% if factor.has_unseen %}
        CASE WHEN {{ factor.level_column }} < 0 THEN {{ factor.unseen_code }} ELSE {{ factor.level_column }} END
            AS {{ factor.code_column }},
        {% else %}
        {{ factor.level_column }} AS {{ factor.code_column }},
        {% endif %}
    {% endfor %}
    {% endfor %}
    FROM with_levels
    {% for part in parts if part.averages %}
    LEFT JOIN {{ part.averages }} USING ({{ part.factors.values() | map(attribute='level_column') | join(', ') }})
    {% endfor %}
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
            {% for factor in part.factors.values() if factor.coding.bounds %}
            WHEN {{ is_unreadable(file, factor.key) }} THEN NULL
            {% endfor %}
            {% if part.averages %}
            WHEN average{{ loop.index0 }} IS NOT NULL THEN average{{ loop.index0 }}
            {% endif %}
            WHEN least({% for factor in part.factors.values() %}{{ factor.code_column }}, {% endfor %}0) = 0
            THEN {{ combined(part.tables.base, '+', 0) }} * {{ combined(part.tables.multiplier, '*', 1) }}
            {% if part.tables.interaction %}
                + {{ combined(part.tables.interaction, '*', 1) }}
            {% endif %}
        END::DOUBLE AS {{ part.rate_column }},
    {% endfor %}
    FROM with_codes
), rated AS (
    {% set rates = parts | map(attribute='rate_column') | list %}
    {% set covers = parts | map(attribute='cover') | list %}
    SELECT *,
        {{ total(rates, expense | literal, none, policy, covers) }} AS before_minimum,
        {{ total(rates, expense | literal, minimum and minimum | literal, policy, covers) }} AS total
    FROM by_peril
)
