-- rate = sum(base terms) * product(multipliers) + product(interaction scores), summed over the perils.
-- Terms are looked up by position instead of joined, which keeps the rows in order. An unseen level has code -1.
{% import 'read/columns.sql' as read %}
{% macro terms(p, part, kind, operator, otherwise) -%}
  ({% for table in part.tariff.tables %}{% if table.kind == kind %}
    getvariable('terms_{{ p }}_{{ loop.index0 }}')[1
    {%- for name in table.factors if name in part.factors %} + {{ table.values.strides[table.factors.index(name)] // 8 }}::BIGINT * code{{ p }}_{{ part.tariff.names.index(name) }}{% endfor %}] {{ operator }}
  {% endif %}{% endfor %} {{ otherwise }})
{%- endmacro %}
WITH parsed AS (
    SELECT *, {% for key, column in file.columns.items() %}{{ read.value(column) }} AS {{ key }}, {% endfor %}

    FROM {{ file.view }}
), coded AS (
    SELECT *,
    {% for part in parts %}
    {% set p = loop.index0 %}
        {% for name, own in part.factors.items() %}
        {{ read.level(own.coding, own.key) }} AS found{{ p }}_{{ part.tariff.names.index(name) }},
        {% endfor %}
    {% endfor %}
    FROM parsed
), placed AS (
    -- After a factor's own levels come the portfolio's average, and then that of each level of its parent.
    SELECT *,
    {% for part in parts %}
    {% set p = loop.index0 %}
        {% for name, own in part.factors.items() %}
        {% set found = 'found%d_%d' % (p, part.tariff.names.index(name)) %}
        {% if own.levels %}
        CASE WHEN {{ found }} >= 0 THEN {{ found }} ELSE {{ own.levels }}::INTEGER{{ ' + 1 + found%d_%d' % (p, part.tariff.names.index(own.parent)) if own.parent in part.factors }} END
        {%- elif own.fallback is not none %}
        CASE WHEN {{ found }} >= 0 THEN {{ found }} ELSE {{ own.fallback }} END
        {%- else %}
        {{ found }}
        {%- endif %} AS code{{ p }}_{{ part.tariff.names.index(name) }},
        {% endfor %}
    {% endfor %}
    FROM coded
), by_peril AS (
    SELECT *,
    {% for part in parts %}
    {% set p = loop.index0 %}
        CASE {{ 'WHEN fault IS NOT NULL THEN NULL' if file.has_faults }}
            {{ 'WHEN %s IS NOT TRUE THEN 0' % file.columns[part.cover].slot if part.cover }}
            WHEN least({% for name in part.factors %}code{{ p }}_{{ part.tariff.names.index(name) }}, {% endfor %}0) = 0
                {% for own in part.factors.values() if own.coding.bounds %}AND NOT {{ read.unreadable(file.columns[own.key], own.key) }} {% endfor %}THEN
            {{ terms(p, part, 'base', '+', 0) }} * {{ terms(p, part, 'multiplier', '*', 1) }}
            {% if part.tariff.of_kind('interaction') %} + {{ terms(p, part, 'interaction', '*', 1) }}{% endif %}
        END::DOUBLE AS rate{{ p }},
    {% endfor %}
    FROM placed
), rated AS (
    SELECT *, {% for _ in parts %}rate{{ loop.index0 }} + {% endfor %}{{ expense | literal }} AS total FROM by_peril
)
