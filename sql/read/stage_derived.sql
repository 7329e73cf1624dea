CREATE VIEW {{ view }} AS
{% include 'read/derived.sql' %}

SELECT line, ragged, {% for output in outputs %}{{ output }} AS c{{ loop.index0 }}, {% endfor %}margin, fault FROM step{{ expressions | length }}
