CREATE TABLE {{ view }}_rows AS
{% for offset, fields in parts %}
SELECT line + {{ offset }} AS line, ragged,
    {% for slot, constant in fields %}
    {{ 'c%d' % slot if slot is not none else (constant | literal) ~ '::VARCHAR' }} AS c{{ loop.index0 }},
    {% endfor %}
    margin
FROM {{ view }}_{{ loop.index0 }}
{{ 'UNION ALL' if not loop.last }}
{% endfor %};

CREATE VIEW {{ view }} AS FROM {{ view }}_rows
