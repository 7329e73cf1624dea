{# A staged column's value, for its role and for the type that its file gives it. #}

{% set whole = {'integer': '::BIGINT', 'days': '::INTEGER'} %}
{% set nothing = ['NA', 'N/A', 'n/a', 'NaN', 'nan', 'NULL', 'null', 'None'] %}

{% macro text(c) -%}
  {% if c.type == 'VARCHAR' %}{{ c.slot }}
  {%- elif c.type in ('DOUBLE', 'FLOAT') -%}
    CASE WHEN NOT isnan({{ c.slot }}) THEN regexp_replace(({{ c.slot }} + 0)::VARCHAR, '\.0$', '') END
  {%- elif c.type.startswith('DECIMAL') -%}
    regexp_replace({{ c.slot }}::VARCHAR, '\.0*$|(\.\d*?[1-9])0+$', '\1')
  {%- else %}{{ c.slot }}::VARCHAR
  {%- endif %}
{%- endmacro %}

{# True and false as an expression's source spelled them, whatever a reader made of them since. #}
{% macro respelled(text, held) -%}
  {% if held.get('truths') %}CASE lower({{ text }}) {% for word, spelling in held.truths.items() %}WHEN {{ word | literal }} THEN {{ spelling | literal }} {% endfor %}ELSE {{ text }} END
  {%- else %}{{ text }}
  {%- endif %}
{%- endmacro %}

{% macro number(c) -%}
  {% if c.type == 'FLOAT' %}{{ c.slot }}::VARCHAR::DOUBLE
  {%- elif c.kind == 'number' %}{{ c.slot }}::DOUBLE
  {%- else %}number_with_{{ 'comma' if c.convention == ',' else 'point' }}({{ text(c) }})
  {%- endif %}
{%- endmacro %}

{% macro date(c, order=none) -%}
  {% if c.kind == 'date' %}{{ c.slot }}::DATE
  {%- elif '%' in (c.convention or '') %}try_strptime(trimmed({{ text(c) }}), {{ c.convention | literal }})::DATE
  {%- else %}any_date({{ text(c) }}, '{{ '%m/%d' if (order or c.convention) == 'month_first' else '%d/%m' }}')
  {%- endif %}
{%- endmacro %}

{# A column of years may also hold dates. #}
{% macro year(c) -%}
  {% if c.kind == 'date' %}as_year(year({{ c.slot }}))
  {%- elif c.kind == 'number' %}coalesce(as_year({{ c.slot }}), as_year(year({{ date(c) }})))
  {%- else -%}
    coalesce(as_year({{ number(c) }}), as_year(number_with_comma({{ text(c) }})),
             as_year(year(coalesce({{ date(c) }}, {{ date(c, 'month_first') }}))))
  {%- endif %}
{%- endmacro %}

{% macro value(c) -%}
  {% if c.role == 'text' %}coalesce({{ text(c) }}, '')
  {%- elif c.role == 'year' %}{{ year(c) }}
  {%- elif c.role == 'date' %}{{ date(c) }}
  {%- else %}{{ number(c) }}{% if c.empty_values %} * CASE WHEN NOT {{ empty(c) }} THEN 1 END{% endif %}
  {%- endif %}
{%- endmacro %}

{# SAS writes a dot for nothing, and accounting formats a dash. #}
{% macro empty(c) -%}
  {% set words = c.empty_values + (nothing if c.role in ('banded', 'date') else []) %}
  ({{ c.slot }} IS NULL
  {%- if c.kind == 'text' %} OR bare_number({{ text(c) }}) IN ('', '.', '-'){% endif %}
  {%- if c.role == 'banded' and c.type in ('DOUBLE', 'FLOAT') %} OR isnan({{ c.slot }}){% endif %}
  {%- if c.empty_values or c.kind == 'text' %} OR list_contains({{ (words + ['']) | literal }}, coalesce(trimmed({{ text(c) }}), '')){% endif %})
{%- endmacro %}

{# Whether a parsed value is no good, though something was written. #}
{% macro unreadable(c, parsed) -%}
  CASE WHEN {{ 'abs(%s) < 1e18' % parsed if c.role in ('number', 'banded') else parsed ~ ' IS NOT NULL' }} THEN false
       ELSE NOT {{ empty(c) }} END
{%- endmacro %}

{% macro look_up(table, value) -%}
  ({{ table.numbers | literal }}::{{ table.type }}[])[enum_code(TRY_CAST({{ value }} AS {{ table.texts }}))::INTEGER + 1]
{%- endmacro %}

{# The code of a factor's level. The last band is that of rows without a value. #}
{% macro level(factor, value) -%}
  {% if factor.bounds -%}
    CASE WHEN {{ value }} IS NULL OR isnan({{ value }}) THEN {{ factor.lookup.numbers[-1] }}
    {% for bound in factor.bounds %}
      WHEN {{ value }} < {{ bound | literal }} THEN {{ factor.lookup.numbers[loop.index0] }}
    {% endfor %}
    ELSE {{ factor.lookup.numbers[-2] }} END::{{ factor.lookup.type }}
  {%- else %}{{ look_up(factor.lookup, value) }}
  {%- endif %}
{%- endmacro %}
