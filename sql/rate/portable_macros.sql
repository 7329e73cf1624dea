{# The parts of portable.sql. Only what DuckDB and PostgreSQL read alike may be used here. #}
{% import 'read/columns.sql' as read %}

{% set number_pattern = '^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,2})?$' %}
{% set integer_pattern = '^[-+]?[0-9]{1,15}([.]0*)?$' %}
{% set decimal_comma_pattern = '^[-+]?([0-9]+|[1-9][0-9]{0,2}([.][0-9]{3})+)(,[0-9]+)?$' %}

{# Reading values. `text` is a column as text, and `decimals` says whether its type is a number with decimals. #}

{% macro has_decimals(column) -%}
    (pg_typeof({{ column }})::TEXT ~ '^(double|float|real|numeric|decimal).*$')
{%- endmacro %}

{# A number stored as 1.0 is the level 1. #}
{% macro as_level(text, decimals) -%}
        CASE
            WHEN NOT {{ decimals }} THEN {{ text }}
            WHEN lower({{ text }}) IN ('nan', '-nan') THEN ''
            WHEN {{ text }} LIKE '%Infinity' THEN replace({{ text }}, 'Infinity', 'inf')
            WHEN {{ text }} ~ '^-0([.]0*)?$' THEN '0'
            WHEN {{ text }} ~ '^-?[0-9]+[.][0-9]+$' THEN rtrim(rtrim({{ text }}, '0'), '.')
            ELSE {{ text }}
        END
{%- endmacro %}

{# 1.234,5 becomes 1234.5. #}
{% macro with_point(text, decimals) -%}
        CASE
            WHEN NOT {{ decimals }} AND {{ text }} ~ '{{ decimal_comma_pattern }}'
                THEN replace(replace({{ text }}, '.', ''), ',', '.')
            ELSE {{ text }}
        END
{%- endmacro %}

{% macro is_empty(text, decimals, empty_values) -%}
    {% set words = ['', '.', '-'] + read.nothing + empty_values -%}
    ({{ as_level(text, decimals) }} IN ({{ words | map('literal') | join(', ') }}))
{%- endmacro %}

{# A column that an expression reads, as the kind of value that it needs there. #}
{% macro input_value(input, text, decimals, empty_values) -%}
    {% if input.kind == 'text' and input.source.get('is_code') %}
        {# Stored as a number, a code has lost its leading zeros. #}
        CASE
            WHEN pg_typeof({{ input.column }})::TEXT !~ '^([a-z]*int|double|float|real|numeric|decimal).*$'
                THEN nullif({{ text }}, '')
        END
    {%- elif input.kind == 'text' %}
        {{ read.respelled("nullif(%s, '')" % as_level(text, decimals), input.source) }}
    {%- elif input.kind == 'date' %}
        (CASE WHEN {{ text }} ~ '^[0-9]{4}-[0-9]{2}-[0-9]{2}.*$' THEN left({{ text }}, 10) END)::DATE
    {%- else %}
        {% set number = with_point(text, decimals) if input.source.get('decimal') == ',' else text %}
        (CASE
            WHEN {{ number }} ~ '{{ number_pattern if input.kind == 'number' else integer_pattern }}'
                AND NOT {{ is_empty(text, decimals, empty_values) }}
            THEN {{ number }}
        END)::FLOAT8{{ read.whole.get(input.kind, '') }}
    {%- endif %}
{%- endmacro %}

{# A level as the tariff's spellings have it: in lower case, unless the factor heeds case. #}
{% macro spelling(factor, level) -%}
    {% if factor.case_sensitive -%}
        {{ level }}
    {%- elif factor.lower_case -%}
        {% set capitals = factor.lower_case.keys() | join | literal -%}
        lower(translate({{ level }}, {{ capitals }}, {{ factor.lower_case.values() | join | literal }}))
    {%- else -%}
        lower({{ level }})
    {%- endif %}
{%- endmacro %}

{# Rating. #}

{% macro code_or_null(code) -%}
    {{ code if code >= 0 else 'NULL' }}
{%- endmacro %}

{# The code of a value's band, by a binary search among the bands from `first` to `last`. #}
{% macro band_code(factor, value, first, last) -%}
{% if first == last -%}
    {{ code_or_null(factor.band_codes[first]) }}
{%- else -%}
{% set middle = (first + last) // 2 -%}
CASE WHEN {{ value }} < {{ factor.bounds[middle] | literal | replace('::DOUBLE', '::FLOAT8') }}
    THEN {{ band_code(factor, value, first, middle) | indent }}
    ELSE {{ band_code(factor, value, middle + 1, last) | indent }} END
{%- endif %}
{%- endmacro %}

{% macro term(table) -%}
    {% if table.strides -%}
        (string_to_array('{{ table.terms }}', ',')::FLOAT8[])[1
        {%- for factor, stride in table.strides %} + {{ stride }} * codes.code{{ factor }}{% endfor %}]
    {%- else -%}
        '{{ table.terms }}'::FLOAT8
    {%- endif %}
{%- endmacro %}

{# The row's term of each table, joined by the operator. #}
{% macro combined(tables, operator, neutral) -%}
        (
    {% for table in tables %}
            {{ term(table) }}{{ ' ' ~ operator if not loop.last }}
    {% else %}
            {{ neutral }}
    {% endfor %}
        )
{%- endmacro %}

{# sum(base terms) * product(multipliers) + product(interaction scores), of a peril or a tariff without perils. #}
{% macro rate(part, inputs) -%}
    CASE
    {% for input in inputs %}
        WHEN inputs.value{{ loop.index0 }} IS NULL AND NOT inputs.empty{{ loop.index0 }} THEN NULL
    {% endfor %}
    {% if part.cover %}
        WHEN {{ part.cover }} IS NOT TRUE THEN 0
    {% endif %}
        WHEN {% for factor in part.factors %}codes.code{{ factor }} >= 0{{ ' AND ' if not loop.last }}{% endfor %}

        THEN {{ combined(part.tables.base, '+', 0) }} * {{ combined(part.tables.multiplier, '*', 1) }}
    {% if part.tables.interaction %}
        + {{ combined(part.tables.interaction, '*', 1) }}
    {% endif %}
    END
{%- endmacro %}
