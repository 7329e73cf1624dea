CREATE VIEW {{ view }} AS
{% include 'read/derived.sql' %}

SELECT line, ragged, {% for output in outputs %}{{ output }} AS c{{ loop.index0 }}, {% endfor %}margin{% for owner in owned %}, {{ owner }}fault{% endfor %} FROM step{{ expressions | length + 1 }}
