SELECT list(line) AS lines FROM {{ view }}
WHERE {% for name in names %}c{{ loop.index0 }} = {{ name | literal }}{{ ' AND ' if not loop.last }}{% endfor %}
