-- rate = sum(base terms) * product(multipliers) + product(interaction scores)
-- Terms are looked up by position instead of joined, which keeps the rows in order. An unseen level has code -1.
{% import 'read/columns.sql' as read %}
{% from 'rate/checks.sql' import fails %}
{% macro terms(kind, operator, otherwise) -%}
  ({% for table in tariff.tables %}{% if table.kind == kind %}
    getvariable('terms_{{ loop.index0 }}')[1
    {%- for name in table.factors %} + {{ table.values.strides[loop.index0] // 8 }}::BIGINT * code_f{{ tariff.names.index(name) }}{% endfor %}] {{ operator }}
  {% endif %}{% endfor %} {{ otherwise }})
{%- endmacro %}
COPY (
    WITH parsed AS (
        SELECT *, {% for key, column in file.columns.items() %}{{ read.value(column) }} AS {{ key }}, {% endfor %}

        FROM {{ file.view }}
    ), coded AS (
        SELECT *, {% for key, factor in factors.items() %}{{ read.level(factor, key) }} AS found_{{ key }}, {% endfor %}

        FROM parsed
    ), placed AS (
        -- After a factor's own levels come the portfolio's average, and then that of each level of its parent.
        SELECT *,
            {% for name in tariff.names %}
            {% set key = 'f%d' % loop.index0 %}
            {% if key in averaged %}
            {% set levels, parent = averaged[key] %}
            CASE WHEN found_{{ key }} >= 0 THEN found_{{ key }} ELSE {{ levels }}::INTEGER{{ ' + 1 + found_' ~ parent if parent }} END
            {%- elif key in fallbacks %}
            CASE WHEN found_{{ key }} >= 0 THEN found_{{ key }} ELSE {{ fallbacks[key] }} END
            {%- else %}
            {{ 'found_' ~ key if key in factors else 0 }}
            {%- endif %} AS code_{{ key }},
            {% endfor %}
        FROM coded
    )
    SELECT
        {% for name in file.table.columns %}
        c{{ file.columns | length + loop.index0 }} AS {{ (name or 'column%d' % loop.index) | name }},
        {% endfor %}
        CASE WHEN least({% for key in factors %}code_{{ key }}, {% endfor %}0) = 0
            {% for check in checks if not (check.ends or check.passes) %}AND NOT {{ fails(check, file) }} {% endfor %}THEN
            {{ terms('base', '+', 0) }} * {{ terms('multiplier', '*', 1) }}
            {% if tariff.of_kind('interaction') %} + {{ terms('interaction', '*', 1) }}{% endif %}
        END AS {{ added[0] | name }},
        {% if added[1:] %}
        nullif(concat_ws('; ', NULL,
            {% for name in tariff.names %}
            {% set key = 'f%d' % loop.index0 %}
            {% if key in fallbacks %}
            CASE WHEN found_{{ key }} < 0 {{ 'AND NOT ' ~ read.unreadable(file.columns[key], key) if factors[key].bounds }} THEN {{ ('unseen ' ~ name) | literal }} END,
            {% endif %}
            {% endfor %}
            {% for check in checks %}CASE WHEN {{ fails(check, file) }} THEN {{ check.note | literal }} END, {% endfor %}NULL
        ), '') AS {{ added[1] | name }}
        {% endif %}
    FROM placed
) TO {{ path | literal }}
{% if format == '.parquet' %}
(FORMAT parquet)
{% else %}
(FORMAT csv, DELIMITER {{ ('\t' if format == '.tsv' else ',') | literal }}, COMPRESSION {{ 'gzip' if format.endswith('.gz') else 'none' }})
{% endif %}
