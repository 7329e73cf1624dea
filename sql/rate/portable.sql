{# rate.sql of a published version. Only what DuckDB and PostgreSQL read alike may be used here. #}
{% from 'read/columns.sql' import nothing, respelled, whole %}
{% macro band(f, value, first, last) -%}
  {% if first == last %}{{ f.codes[first] if f.codes[first] >= 0 else 'NULL' }}
  {%- else %}{% set middle = (first + last) // 2 -%}
    CASE WHEN {{ value }} < {{ f.bounds[middle] | literal | replace('::DOUBLE', '::FLOAT8') }} THEN {{ band(f, value, first, middle) }} ELSE {{ band(f, value, middle + 1, last) }} END
  {%- endif %}
{%- endmacro %}
{% macro terms(tables, kind, operator, otherwise) -%}
  {% for table in tables if table.kind == kind %}
        {{ operator if not loop.first }} {% if table.axes -%}
        (string_to_array('{{ table.terms }}', ',')::FLOAT8[])[1{% for i, stride in table.axes %} + {{ stride }} * c.code{{ i }}{% endfor %}]
        {% else %}'{{ table.terms }}'::FLOAT8
        {% endif %}
  {% else %}
        {{ otherwise }}
  {% endfor %}
{%- endmacro %}
{% macro has_decimals(column) %}(pg_typeof({{ column }})::TEXT ~ '^(double|float|real|numeric|decimal).*$'){% endmacro %}
{# A number stored as 1.0 is the level 1. #}
{% macro bare(text, decimals) -%}
  CASE WHEN NOT {{ decimals }} THEN {{ text }} WHEN lower({{ text }}) = 'nan' THEN '' WHEN {{ text }} ~ '^-0([.]0*)?$' THEN '0' WHEN {{ text }} ~ '^-?[0-9]+[.][0-9]+$' THEN rtrim(rtrim({{ text }}, '0'), '.') ELSE {{ text }} END
{%- endmacro %}
{% macro with_point(text, decimals) -%}
  CASE WHEN NOT {{ decimals }} AND {{ text }} ~ '^[-+]?([0-9]+|[1-9][0-9]{0,2}([.][0-9]{3})+)(,[0-9]+)?$' THEN replace(replace({{ text }}, '.', ''), ',', '.') ELSE {{ text }} END
{%- endmacro %}
{% macro is_empty(text) -%}
  ({{ text }} IN ({% for word in ['', '.', '-'] + nothing + empty_values %}{{ word | literal }}{{ ', ' if not loop.last }}{% endfor %}))
{%- endmacro %}
{% set plain = "'^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,2})?$'" %}
{% macro rate(part) %}
    CASE {% if inputs %}WHEN NOT ({% for _ in inputs %}(i.input{{ loop.index0 }} IS NOT NULL OR i.empty{{ loop.index0 }}){{ ' AND ' if not loop.last }}{% endfor %}) THEN NULL {% endif %}

    {% if part.cover %}
    WHEN {{ part.cover }} IS NOT TRUE THEN 0
    {% endif %}
    WHEN {% for slot in part.slots %}c.code{{ slot }} >= 0{{ ' AND ' if not loop.last }}{% endfor %} THEN (
{{ terms(part.tables, 'base', '+', 0) }}    ) * (
{{ terms(part.tables, 'multiplier', '*', 1) }}    )
    {% if part.tables | selectattr('kind', 'eq', 'interaction') | list %}
    + (
{{ terms(part.tables, 'interaction', '*', 1) }}    )
    {% endif %}
    END
{%- endmacro %}
-- The table `quotes`, with `rate` added. The rate is null where a level is unknown or a number cannot be read.
{% for warning in warnings %}
-- {{ warning }}
{% endfor %}
SELECT q.*,
{% if rates[0].name %}
    {% for part in rates %}
    p.rate{{ loop.index0 }} AS {{ ('rate_' ~ part.name) | name }},
    {% endfor %}
    {% for part in rates %}p.rate{{ loop.index0 }} + {% endfor %}'{{ expense }}'::FLOAT8 AS rate
{% else %}
{{ rate(rates[0]) }} AS rate
{% endif %}
FROM quotes AS q
{% if inputs %}
-- The columns that the review's expressions read. Dates must be ISO dates.
CROSS JOIN LATERAL (
    SELECT
    {% for held, kind in inputs %}
    {% set column = 'q.' ~ held.header | name %}
    {% set text, decimals = 'trim(%s::TEXT)' % column, has_decimals(column) %}
        {% if kind == 'text' and held.get('is_code') %}
        CASE WHEN pg_typeof({{ column }})::TEXT !~ '^([a-z]*int|double|float|real|numeric|decimal).*$' THEN nullif({{ text }}, '') END
        {%- elif kind == 'text' %}
        {{ respelled("nullif(%s, '')" % bare(text, decimals), held) }}
        {%- elif kind == 'date' %}
        (CASE WHEN {{ text }} ~ '^[0-9]{4}-[0-9]{2}-[0-9]{2}.*$' THEN left({{ text }}, 10) END)::DATE
        {%- else %}
        {% set number = with_point(text, decimals) if held.get('decimal') == ',' else text %}
        (CASE WHEN {{ number }} ~ {{ plain if kind == 'number' else "'^[-+]?[0-9]{1,18}([.]0*)?$'" }} AND NOT {{ is_empty(bare(text, decimals)) }} THEN {{ number }} END)::FLOAT8{{ whole.get(kind, '') }}
        {%- endif %} AS input{{ loop.index0 }},
        {{ is_empty(bare('coalesce(%s, %s)' % (text, "''"), decimals)) }} AS empty{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
) AS i
{% endif %}
{% for expression in derived %}
CROSS JOIN LATERAL (SELECT {{ expression }} AS value) AS d{{ loop.index0 }}
{% endfor %}
-- Each column as text with single spaces and no full-width forms, and whether it is stored as a number with decimals.
CROSS JOIN LATERAL (
    SELECT
    {% for f in factors %}
        trim(regexp_replace(translate(coalesce({{ f.column }}::TEXT, ''), {{ widths[0] | literal }}, {{ widths[1] | literal }}), '[ ' || {% for code in spaces %}chr({{ code }}) || {% endfor %}']+', ' ', 'g')) AS text{{ loop.index0 }},
        {{ has_decimals(f.column) }} AS decimals{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
) AS t
-- A number for each banded factor, and a spelling for each other.
CROSS JOIN LATERAL (
    SELECT
    {% for f in factors %}
    {% set text, decimals = 't.text%d' % loop.index0, 't.decimals%d' % loop.index0 %}
    {% if f.bounds %}
        {{ is_empty(bare(text, decimals)) }} AS empty{{ loop.index0 }},
        {% set number = with_point(text, decimals) if f.comma else text %}
        (CASE WHEN {{ number }} ~ {{ plain }} THEN {{ number }} END)::FLOAT8 AS value{{ loop.index0 }}{{ ',' if not loop.last }}
    {% else %}
    {% set folded = 'translate(%s, %s, %s)' % (bare(text, decimals), f.letters | join | literal, f.letters.values() | join | literal) if f.letters else bare(text, decimals) %}
        {{ 'lower(%s)' % folded if f.lowered else folded }} AS value{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endif %}
    {% endfor %}
    OFFSET 0  -- Makes PostgreSQL work each out once.
) AS v
{% for f in factors %}
{% if not f.bounds %}
LEFT JOIN (
    SELECT unnest(ARRAY[{% for key in f.spellings %}{{ key | literal }}{{ ', ' if not loop.last }}{% endfor %}]) AS spelling,
        unnest(string_to_array('{{ f.spellings.values() | join(',') }}', ',')::INTEGER[]) AS code
) AS levels{{ loop.index0 }} ON levels{{ loop.index0 }}.spelling = v.value{{ loop.index0 }}
{% endif %}
{% endfor %}
-- The position of each factor's level.
CROSS JOIN LATERAL (
    SELECT
    {% for f in factors %}
    {% set i = loop.index0 %}
    {% if f.bounds %}
        (CASE WHEN v.empty{{ i }} THEN {{ f.codes[-1] if f.codes[-1] >= 0 else 'NULL' }} WHEN abs(v.value{{ i }}) < 1e18 THEN {{ band(f, 'v.value%d' % i, 0, f.bounds | length) }} END)::INTEGER
    {%- else %}
        nullif(levels{{ i }}.code, -1)
    {%- endif %} AS code{{ i }}{{ ',' if not loop.last }}
    {% endfor %}
) AS c
{% if rates[0].name %}
-- Each peril's rate, which is 0 without its cover.
CROSS JOIN LATERAL (
    SELECT
    {% for part in rates %}
{{ rate(part) }} AS rate{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
    OFFSET 0
) AS p
{% endif %}
