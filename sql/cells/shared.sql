{# The first day without cover; null where the dates are no good. #}
{% macro stop() -%}
  CASE WHEN last_day >= first_day THEN last_day + {{ end_inclusive | int }}
  {% if valuation_date %}
       WHEN last_day IS NULL AND reason IS NULL THEN greatest(first_day, {{ earned_until | literal }}::DATE)
  {% endif %}
  END
{%- endmacro %}

{# A day is 1/365 or 1/366 of its own calendar year. #}
{% macro years_between(start, stop) -%}
  ((year({{ stop }}) - year({{ start }}))::{{ types.exposure }}
    + share_of_year({{ stop }})::{{ types.exposure }} - share_of_year({{ start }})::{{ types.exposure }})
{%- endmacro %}
