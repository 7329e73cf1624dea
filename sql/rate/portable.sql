{# rate.sql of a published version. Only what DuckDB and PostgreSQL read alike may be used here. #}
{% from 'rate/portable_macros.sql' import
    as_level, band_code, code_or_null, has_decimals, input_value, is_empty, number_pattern, rate, spelling, with_point
%}
{% from 'rate/macros.sql' import at_least, total %}
{% set minimum = minimum and "'%s'::FLOAT8" % minimum %}
-- The table `quotes`, with `rate` added. The rate is null where a level is unknown or a number cannot be read.
{% for remark in remarks %}
-- {{ remark }}
{% endfor %}
SELECT risk.*,
{% if has_perils %}
    {% for part in parts %}
    {{ part.rate_column }} AS {{ ('rate_' ~ part.name) | name }},
    {% endfor %}
    {% set rates, covers = parts | map(attribute='rate_column') | list, parts | map(attribute='cover') | list %}
    {% set expense = "'%s'::FLOAT8" % expense %}
    {% if minimum %}
    {{ total(rates, expense, minimum, policy, covers) | trim }}
        - ({{ total(rates, expense, none, policy, covers) | trim }}) AS rate_to_minimum,
    {% endif %}
    {{ total(rates, expense, minimum, policy, covers) | trim }} AS rate
{% elif minimum %}
    {{ at_least(parts[0].rate_column, minimum) }} AS rate
{% else %}
    {{ rate(parts[0], inputs) }} AS rate
{% endif %}
{% if only_duckdb %}
{# Only DuckDB ignores the case of a quoted name. PostgreSQL stops here, and shows the name. #}
FROM (SELECT "Only DuckDB can rate with this tariff" FROM (SELECT 1 AS "only duckdb can rate with this tariff") AS one) AS guard
CROSS JOIN quotes AS risk
{% else %}
FROM quotes AS risk
{% endif %}
{% if inputs %}

-- The columns that the review's expressions read. Dates must be ISO dates.
CROSS JOIN LATERAL (
    SELECT
    {% for input in inputs %}
        {% set text = "trim(%s::TEXT, ' ' || chr(9) || chr(160) || chr(8239))" % input.column %}
        {% set decimals = has_decimals(input.column) %}
        {{ input_value(input, text, decimals, empty_values) | trim }} AS value{{ loop.index0 }},
        {{ is_empty("coalesce(%s, '')" % text, decimals, empty_values) }}
            AS empty{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
    OFFSET 0
) AS inputs
{% endif %}
{% for expression in derived %}
CROSS JOIN LATERAL (SELECT {{ expression }} AS value OFFSET 0) AS derived{{ loop.index0 }}
{% endfor %}

-- Each column as text with single spaces and no full-width forms, and whether it is stored as a number with decimals.
CROSS JOIN LATERAL (
    SELECT
    {% for factor in factors %}
        trim(regexp_replace(
            translate(coalesce({{ factor.column }}::TEXT, ''), {{ full_width | literal }}, {{ narrow | literal }}),
            '[ ' || {% for code in other_spaces %}chr({{ code }}) || {% endfor %}']+', ' ', 'g'
        )) AS text{{ loop.index0 }},
        {{ has_decimals(factor.column) }} AS decimals{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
) AS texts

-- A number for each banded factor, and a spelling for each other.
CROSS JOIN LATERAL (
    SELECT
    {% for factor in factors %}
        {% set text = 'texts.text%d' % loop.index0 %}
        {% set decimals = 'texts.decimals%d' % loop.index0 %}
        {% if factor.bounds %}
        {% set number = with_point(text, decimals) if factor.has_decimal_comma else text %}
        {{ is_empty(text, decimals, empty_values) }} AS empty{{ loop.index0 }},
        (CASE WHEN {{ number }} ~ '{{ number_pattern }}' THEN {{ number }} END)::FLOAT8
        {%- else %}
        {{ spelling(factor, as_level(text, decimals)) }}
        {%- endif %} AS value{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
    OFFSET 0  -- Makes PostgreSQL work each out once.
) AS parsed
{% for factor in factors %}
{% if not factor.bounds %}
LEFT JOIN (
    SELECT unnest(ARRAY[{{ factor.spellings.keys() | map('literal') | join(', ') }}]) AS spelling,
        unnest(string_to_array('{{ factor.spellings.values() | join(',') }}', ',')::INTEGER[]) AS code
) AS levels{{ loop.index0 }} ON levels{{ loop.index0 }}.spelling = parsed.value{{ loop.index0 }}
{% endif %}
{% endfor %}

-- The position of each factor's level.
CROSS JOIN LATERAL (
    SELECT
    {% for factor in factors %}
        {% set value = 'parsed.value%d' % loop.index0 %}
        {% if factor.bounds %}
        (CASE
            WHEN parsed.empty{{ loop.index0 }} THEN {{ code_or_null(factor.band_codes[-1]) }}
            WHEN abs({{ value }}) < 1e18 THEN {{ band_code(factor, value, 0, factor.bounds | length) | indent(12) }}
        END)::INTEGER
        {%- elif factor.others >= 0 %}
        nullif(coalesce(levels{{ loop.index0 }}.code, {{ factor.others }}), -1)
        {%- else %}
        nullif(levels{{ loop.index0 }}.code, -1)
        {%- endif %} AS code{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
) AS codes
{% if has_perils or minimum %}

-- {{ "Each peril's rate, which is 0 without its cover." if has_perils else 'The rate before the minimum.' }}
CROSS JOIN LATERAL (
    SELECT
    {% for part in parts %}
    {{ rate(part, inputs) }} AS rate{{ loop.index0 }}{{ ',' if not loop.last }}
    {% endfor %}
    OFFSET 0
) AS perils
{% endif %}
