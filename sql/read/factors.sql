-- What a factor's column holds, in the staged rows that pass the `filters`.
{% import 'read/columns.sql' as read %}

{# Those rows. `wanted` has the alias and key of each field to give. #}
{% macro passing_rows() %}
    {% for file in files %}
    SELECT
        {% for alias, key in wanted.items() %}
        {{ read.value(file.columns[key]) }} AS {{ alias }},
        {% endfor %}
    FROM {{ file.view }}
    WHERE ragged IS NULL
        {% for key, lookup in filters.items() %}
        AND {{ read.look_up(lookup, read.value(file.columns[key])) }} = 1
        {% endfor %}
    {{ 'UNION ALL' if not loop.last }}
    {% endfor %}
{% endmacro %}

-- name: distribution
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
    FROM ({{ passing_rows() }})
    WHERE abs(value) < 1e18
    GROUP BY value
)
SELECT min(value) AS value, sum(rows)::DOUBLE AS rows, sum(weight)::DOUBLE AS weight
FROM (SELECT *, ntile({{ most }}) OVER (ORDER BY value) AS pool FROM counted)
GROUP BY pool
ORDER BY pool

-- name: places
-- For each value, the rows that have a place, and their sums of whole millionths of a degree.
-- `off` says that some coordinates are no place on earth.
SELECT
    value,
    count(*) AS rows,
    sum((x * 1e6)::HUGEINT)::DOUBLE AS x,
    sum((y * 1e6)::HUGEINT)::DOUBLE AS y,
    bool_or(abs(x) > 360 OR abs(y) > 90) AS off
FROM ({{ passing_rows() }})
WHERE abs(x) < 1e18 AND abs(y) < 1e18
    AND (x <> 0 OR y <> 0)  -- Geocoders write 0, 0 for a place that they do not know.
GROUP BY value
ORDER BY value

-- name: ranges
-- The lowest and highest value of some fields. One without values has its low above its high.
SELECT
    {% for alias in wanted %}
    coalesce(min({{ alias }}) FILTER (abs({{ alias }}) < 1e18), 1) AS low_{{ alias }},
    coalesce(max({{ alias }}) FILTER (abs({{ alias }}) < 1e18), 0) AS high_{{ alias }},
    {% endfor %}
FROM ({{ passing_rows() }})
