{# Macros that give a staged column's value, for its role and for the type that its file gives it.
   A `column` is a `Column` of reading/values/fields.py. Numbers of 1e18 and beyond count as unreadable. #}

{# The casts for the kinds of an expression's input that are whole numbers. #}
{% set whole = {'integer': '::BIGINT', 'days': '::INTEGER'} %}
{# The usual words for no value. #}
{% set nothing = ['NA', 'N/A', 'n/a', 'NaN', 'nan', 'NULL', 'null', 'None'] %}

{# As text. A stored number loses the zeros that end its decimals, and `+ 0` turns -0 into 0. #}
{% macro text(column) -%}
  {% if column.type == 'VARCHAR' -%}
    {{ column.slot }}
  {%- elif column.type in ('DOUBLE', 'FLOAT') -%}
    CASE WHEN NOT isnan({{ column.slot }}) THEN regexp_replace(({{ column.slot }} + 0)::VARCHAR, '\.0$', '') END
  {%- elif column.type.startswith('DECIMAL') -%}
    regexp_replace({{ column.slot }}::VARCHAR, '\.0*$|(\.\d*?[1-9])0+$', '\1')
  {%- else -%}
    {{ column.slot }}::VARCHAR
  {%- endif %}
{%- endmacro %}

{# True and false as an expression's source spelled them, whatever a reader made of them since. #}
{% macro respelled(text, format) -%}
  {% if format.get('truths') -%}
    CASE lower({{ text }})
    {%- for truth, spelling in format.truths.items() %} WHEN {{ truth | literal }} THEN {{ spelling | literal }}
    {%- endfor %} ELSE {{ text }} END
  {%- else -%}
    {{ text }}
  {%- endif %}
{%- endmacro %}

{# As a double. A single-precision float goes by way of text, so that 0.1 stays 0.1. #}
{% macro number(column) -%}
  {% if column.type == 'FLOAT' -%}
    {{ column.slot }}::VARCHAR::DOUBLE
  {%- elif column.kind == 'number' -%}
    {{ column.slot }}::DOUBLE
  {%- elif column.convention == ',' -%}
    number_with_comma({{ text(column) }})
  {%- else -%}
    number_with_point({{ text(column) }})
  {%- endif %}
{%- endmacro %}

{# As a date. `order` overrides the column's order of day and month, but not a pattern. #}
{% macro date(column, order=none) -%}
  {% if column.kind == 'date' -%}
    {{ column.slot }}::DATE
  {%- elif '%' in (column.convention or '') -%}
    try_strptime(trimmed({{ text(column) }}), {{ column.convention | literal }})::DATE
  {%- elif (order or column.convention) == 'month_first' -%}
    any_date({{ text(column) }}, '%m/%d')
  {%- else -%}
    any_date({{ text(column) }}, '%d/%m')
  {%- endif %}
{%- endmacro %}

{# As a year. A column of years may also hold periods, or dates. #}
{% macro year(column) -%}
  {% set of_period = 'year_of_period(trimmed(%s))' % text(column) %}
  {% if column.kind == 'date' -%}
    as_year(year({{ column.slot }}))
  {%- elif column.kind == 'number' -%}
    coalesce(as_year({{ column.slot }}), {{ of_period }}, as_year(year({{ date(column) }})))
  {%- else -%}
    coalesce(as_year({{ number(column) }}), as_year(number_with_comma({{ text(column) }})), {{ of_period }},
             as_year(year(coalesce({{ date(column) }}, {{ date(column, 'month_first') }}))))
  {%- endif %}
{%- endmacro %}

{# As its role asks. A number that is among the `empty_values` becomes null. #}
{% macro value(column) -%}
  {% if column.role == 'text' -%}
    coalesce({{ text(column) }}, '')
  {%- elif column.role == 'year' -%}
    {{ year(column) }}
  {%- elif column.role == 'date' -%}
    {{ date(column) }}
  {%- elif column.empty_values -%}
    {{ number(column) }} * CASE WHEN NOT {{ empty(column) }} THEN 1 END
  {%- else -%}
    {{ number(column) }}
  {%- endif %}
{%- endmacro %}

{# Whether nothing is written. SAS writes a dot for nothing, and accounting formats a dash. #}
{% macro empty(column) -%}
  {% set words = column.empty_values + (nothing if column.role in ('banded', 'date') else []) + [''] %}
  ({{ column.slot }} IS NULL
  {% if column.kind == 'text' %}
    OR bare_number({{ text(column) }}) IN ('', '.', '-')
  {% endif %}
  {% if column.role == 'banded' and column.type in ('DOUBLE', 'FLOAT') %}
    OR isnan({{ column.slot }})
  {% endif %}
  {% if column.empty_values or column.kind == 'text' %}
    OR list_contains({{ words | literal }}, coalesce(trimmed({{ text(column) }}), ''))
  {% endif %}
  )
{%- endmacro %}

{# Whether a parsed value is no good, though something was written. #}
{% macro unreadable(column, parsed) -%}
  {% if column.role in ('number', 'banded') -%}
    CASE WHEN abs({{ parsed }}) < 1e18 THEN false ELSE NOT {{ empty(column) }} END
  {%- else -%}
    CASE WHEN {{ parsed }} IS NOT NULL THEN false ELSE NOT {{ empty(column) }} END
  {%- endif %}
{%- endmacro %}

{# The number that a `Lookup` has for a text, or null. #}
{% macro look_up(lookup, value) -%}
  ({{ lookup.numbers | literal }}::{{ lookup.type }}[])[
      enum_code(TRY_CAST({{ value }} AS {{ lookup.texts }}))::INTEGER + 1]
{%- endmacro %}

{# The code of a factor's level, by its `Coding`. The last band is that of rows without a value. #}
{% macro level(coding, value) -%}
  {% set codes = coding.lookup.numbers %}
  {% if coding.bounds -%}
    CASE WHEN {{ value }} IS NULL OR isnan({{ value }}) THEN {{ codes[-1] }}
    {% for bound in coding.bounds %}
      WHEN {{ value }} < {{ bound | literal }} THEN {{ codes[loop.index0] }}
    {% endfor %}
    ELSE {{ codes[-2] }} END::{{ coding.lookup.type }}
  {%- else -%}
    {{ look_up(coding.lookup, value) }}
  {%- endif %}
{%- endmacro %}
