-- A number's values with their rows and weight; neighbours are pooled where there are more than `most`.
-- Weights are whole numbers, so that the sums do not depend on the order of the rows.
WITH counted AS (
    SELECT
        value,
        count(*) AS rows,
        {% if 'weight' in wanted %}
        coalesce(sum((weight * 1e6)::HUGEINT) FILTER (weight BETWEEN 0 AND 1e18), 0) AS weight
        {% else %}
        count(*) AS weight
        {% endif %}
    FROM ({% include 'read/passing.sql' %})
    WHERE abs(value) < 1e18
    GROUP BY value
)
SELECT min(value) AS value, sum(rows)::DOUBLE AS rows, sum(weight)::DOUBLE AS weight
FROM (SELECT *, ntile({{ most }}) OVER (ORDER BY value) AS pool FROM counted)
GROUP BY pool
ORDER BY pool
