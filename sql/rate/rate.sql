{% import 'read/columns.sql' as read %}
{% from 'rate/checks.sql' import fails_any %}
COPY (
{% include 'rate/rated.sql' %}

    SELECT
        {% for name in file.table.columns %}
        c{{ file.columns | length + loop.index0 }} AS {{ (name or 'column%d' % loop.index) | name }},
        {% endfor %}
        {% for part in parts if part.name %}
        rate{{ loop.index0 }} AS {{ (column ~ '_' ~ part.name) | name }},
        {% endfor %}
        total AS {{ column | name }},
        {% if note %}
        nullif(concat_ws('; ', NULL,
            {% for name in lacking %}
            CASE WHEN false
            {% for part in parts %}
                {% set own = part.factors.get(name) %}
                {% if own and own.fallback is not none %}
                OR found{{ loop.index0 }}_{{ part.tariff.names.index(name) }} < 0
                    {{ 'AND NOT ' ~ read.unreadable(file.columns[own.key], own.key) if own.coding.bounds }}
                    {{ 'AND ' ~ file.columns[part.cover].slot if part.cover }}
                {% endif %}
            {% endfor %}
            THEN {{ ('unseen ' ~ name) | literal }} END,
            {% endfor %}
            {% for text, checks in notes.items() %}CASE WHEN {{ fails_any(checks, file) }} THEN {{ text | literal }} END, {% endfor %}NULL
        ), '') AS {{ note | name }}
        {% endif %}
    FROM rated
) TO {{ path | literal }}
{% if format == '.parquet' %}
(FORMAT parquet)
{% else %}
(FORMAT csv, DELIMITER {{ ('\t' if format == '.tsv' else ',') | literal }}, COMPRESSION {{ 'gzip' if format.endswith('.gz') else 'none' }})
{% endif %}
