-- The rows that may be totals. `shape` has a letter for each label, and last for the margin:
-- `-` ordinary, `b` blank, `w` a word such as Total, `x` such a word beside other text.
{% import 'read/columns.sql' as read %}
CREATE OR REPLACE TEMP VIEW labelled AS
WITH written AS (
    SELECT line,
        {% for column in described %}trim(coalesce({{ read.text(column) }}, '')) AS l{{ loop.index0 }}, {% endfor %}
        margin AS l{{ described | length }},
        {% for column in numbers %}
        CASE WHEN abs({{ read.value(column) }}) < 1e18 THEN {{ read.value(column) }} END AS n{{ loop.index0 }},
        {% endfor %}
    FROM {{ file.view }}
    WHERE ragged IS NULL {{ 'AND line <= %d' % last_line if last_line }}
)
SELECT *, concat(
    {% for i in range(described | length + 1) %}
    CASE WHEN l{{ i }} = '' THEN '{{ '-' if loop.last else 'b' }}'
        WHEN NOT regexp_matches(l{{ i }}, {{ word | literal }}) THEN '-'
        WHEN regexp_full_match(l{{ i }}, {{ word_alone | literal }}) THEN 'w' ELSE 'x' END{{ ',' if not loop.last }}
    {% endfor %}) AS shape
FROM written;

CREATE OR REPLACE TEMP TABLE totals_candidates AS
FROM labelled WHERE {% if floor %}abs(n0) > {{ floor | literal }} AND {% endif %}trim(shape, '-') <> '';

{% if not floor %}
-- A common shape of ordinary size is a level, or a missing value. Only its outsized rows need a closer look.
DELETE FROM totals_candidates AS c
USING (SELECT shape, count(*) AS rows, median(abs(n0)) AS usual, sum(n0) AS total FROM totals_candidates GROUP BY shape) AS s,
    (SELECT avg(abs(n0)) AS mean, median(abs(n0)) AS usual, sum(n0) AS total FROM labelled WHERE trim(shape, '-') = '') AS ordinary
WHERE c.shape = s.shape AND s.rows > CASE WHEN contains(s.shape, 'x') THEN 5000 ELSE 200 END
    AND s.usual <= 1.3 * ordinary.usual AND abs(s.total - ordinary.total) > 1e-4 * abs(ordinary.total)
    AND coalesce(abs(c.n0), 0) < 3 * ordinary.mean;
{% endif %}

SELECT shape, count(*) AS rows FROM totals_candidates GROUP BY shape ORDER BY rows, shape
