-- The rows whose claims the perils do not take exactly once, with how much more than the row they take.
{% set takers %}({% for peril in perils %}coalesce({{ peril.owner }}passes, true)::INTEGER + {% endfor %}-1){% endset %}
{% macro more(key) -%}
  {% if table == 'claims' %}{{ takers }} * {{ 1 if key == 'claim_count' else 'coalesce(claim_amount, 0)' }}
  {%- else %}round({% for peril in perils %}coalesce({{ peril.owner }}{{ key }}, 0) + {% endfor %}0 - coalesce({{ key }}, 0), 6){% endif %}
{%- endmacro %}
CREATE TABLE stored.peril_gaps AS
SELECT file, line, {{ takers if table == 'claims' else 0 }} AS rows,
    reason IS NOT NULL OR {% for peril in perils %}{{ peril.owner }}reason IS NOT NULL OR {% endfor %}false AS is_unreadable,
    {% for key in measures %}({{ more(key) }})::DOUBLE AS {{ key }}, {% endfor %}

FROM stored.rows
WHERE false{% for key in measures %} OR {{ more(key) }} <> 0{% endfor %}

