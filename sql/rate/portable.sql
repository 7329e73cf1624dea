{# rate.sql of a published version. Only what DuckDB and PostgreSQL read alike may be used here. #}
{% macro band(f, value, first, last) -%}
  {% if first == last %}{{ f.codes[first] if f.codes[first] >= 0 else 'NULL' }}
  {%- else %}{% set middle = (first + last) // 2 -%}
    CASE WHEN {{ value }} < {{ f.bounds[middle] | literal | replace('::DOUBLE', '::FLOAT8') }} THEN {{ band(f, value, first, middle) }} ELSE {{ band(f, value, middle + 1, last) }} END
  {%- endif %}
{%- endmacro %}
{% macro terms(kind, operator, otherwise) -%}
  {% for table in tables if table.kind == kind %}
        {{ operator if not loop.first }} {% if table.axes -%}
        (string_to_array('{{ table.terms }}', ',')::FLOAT8[])[1{% for i, stride in table.axes %} + {{ stride }} * c.code{{ i }}{% endfor %}]
        {% else %}'{{ table.terms }}'::FLOAT8
        {% endif %}
  {% else %}
        {{ otherwise }}
  {% endfor %}
{%- endmacro %}
{% set plain = "'^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,2})?$'" %}
-- The table `quotes`, with `rate` added. The rate is null where a level is unknown or a number cannot be read.
SELECT q.*,
    CASE WHEN {% for f in factors %}c.code{{ loop.index0 }} >= 0{{ ' AND ' if not loop.last }}{% endfor %} THEN (
{{ terms('base', '+', 0) }}    ) * (
{{ terms('multiplier', '*', 1) }}    )
    {% if tables | selectattr('kind', 'eq', 'interaction') | list %}
    + (
{{ terms('interaction', '*', 1) }}    )
    {% endif %}
    END AS rate
FROM quotes AS q
-- Each column as text with single spaces, and whether it is stored as a number with decimals.
CROSS JOIN LATERAL (
    SELECT
    {% for f in factors %}
        trim(regexp_replace(coalesce(q.{{ f.header | name }}::TEXT, ''), '[ ' || {% for code in spaces %}chr({{ code }}) || {% endfor %}']+', ' ', 'g')) AS text{{ loop.index0 }},
        pg_typeof(q.{{ f.header | name }})::TEXT ~ '^(double|float|real|numeric|decimal).*$' AS decimals{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
) AS t
-- A number for each banded factor, and a spelling for each other.
CROSS JOIN LATERAL (
    SELECT
    {% for f in factors %}
    {% set text, decimals = 't.text%d' % loop.index0, 't.decimals%d' % loop.index0 %}
    {% set bare = "CASE WHEN NOT %s THEN %s WHEN lower(%s) = 'nan' THEN '' WHEN %s ~ '^-?[0-9]+[.][0-9]+$' THEN rtrim(rtrim(%s, '0'), '.') ELSE %s END" % (decimals, text, text, text, text, text) %}
    {% if f.bounds %}
        {{ bare }} IN ({% for word in ['', '.', '-', 'NA', 'N/A', 'n/a', 'NaN', 'nan', 'NULL', 'null', 'None'] + empty_values %}{{ word | literal }}{{ ', ' if not loop.last }}{% endfor %}) AS empty{{ loop.index0 }},
        (CASE
            {% if f.comma %}
            WHEN NOT {{ decimals }} AND {{ text }} ~ '^[-+]?([0-9]+|[1-9][0-9]{0,2}([.][0-9]{3})+)(,[0-9]+)?$' THEN replace(replace({{ text }}, '.', ''), ',', '.')
            {% endif %}
            WHEN {{ text }} ~ {{ plain }} THEN {{ text }} END)::FLOAT8 AS value{{ loop.index0 }}{{ ',' if not loop.last }}
    {% else %}
    {% set folded = 'translate(%s, %s, %s)' % (bare, f.letters | join | literal, f.letters.values() | join | literal) if f.letters else bare %}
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
