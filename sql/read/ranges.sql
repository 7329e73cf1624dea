SELECT
    {% for key in wanted %}
    coalesce(min({{ key }}) FILTER (abs({{ key }}) < 1e18), 1) AS low_{{ key }}, coalesce(max({{ key }}) FILTER (abs({{ key }}) < 1e18), 0) AS high_{{ key }},
    {% endfor %}
FROM ({% include 'read/passing.sql' %})
