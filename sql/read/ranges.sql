-- The lowest and highest value of some fields. One without values has its low above its high.
SELECT
    {% for alias in wanted %}
    coalesce(min({{ alias }}) FILTER (abs({{ alias }}) < 1e18), 1) AS low_{{ alias }},
    coalesce(max({{ alias }}) FILTER (abs({{ alias }}) < 1e18), 0) AS high_{{ alias }},
    {% endfor %}
FROM ({% include 'read/passing.sql' %})
