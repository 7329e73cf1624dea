{# The first day without cover; null where the dates are no good. #}
{% macro stop() -%}
  CASE
  {% if cancellable %}
       WHEN cancelled IS NOT NULL AND reason IS NULL THEN least(last_day + {{ end_inclusive | int }}, greatest(cancelled + 1, first_day))
  {% endif %}
       WHEN last_day >= first_day THEN last_day + {{ end_inclusive | int }}
  {% if valuation_date %}
       WHEN last_day IS NULL AND reason IS NULL THEN greatest(first_day, {{ earned_until | literal }}::DATE)
  {% endif %}
  END
{%- endmacro %}

{# A day is 1/365 or 1/366 of its own calendar year. Among transactions, a refund takes back its days, and a
   row without premium has none. In a whole book its perils' premiums may cancel, so cover_shares.sql decides that. #}
{% macro years_between(start, stop) -%}
  ((year({{ stop }}) - year({{ start }}))::{{ types.exposure }}
    + share_of_year({{ stop }})::{{ types.exposure }} - share_of_year({{ start }})::{{ types.exposure }})
  {%- if transactions %} * CASE WHEN premium < 0 THEN -1 {{ 'WHEN coalesce(premium, 0) = 0 THEN 0' if not owners }} ELSE 1 END::TINYINT{% endif %}
{%- endmacro %}
