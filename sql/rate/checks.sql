{# Whether a row gets a check's note. Its columns are parsed under their keys. #}
{% import 'read/columns.sql' as read %}
{% macro fails(check, file) -%}
  {% if check.ends %}(abs({{ check.key }}) < 1e18 AND {{ check.key }} NOT BETWEEN {{ check.ends[0] | literal }} AND {{ check.ends[1] | literal }})
  {%- elif check.passes %}({{ 'fault IS NULL AND ' if file.columns[check.key].is_derived }}{{ read.look_up(check.passes, check.key) }} = 0)
  {%- elif check.key == 'fault' %}(fault IS NOT NULL)
  {%- else %}({{ read.unreadable(file.columns[check.key], check.key) }})
  {%- endif %}
{%- endmacro %}

{% macro fails_any(checks, file) -%}
  ({% for check in checks %}{{ fails(check, file) }}{{ ' AND ' ~ file.columns[check.cover].slot if check.cover }}{{ ' OR ' if not loop.last }}{% endfor %})
{%- endmacro %}
