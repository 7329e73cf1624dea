-- The rows that may be totals. `shape` has a letter for each label, and last for the margin:
-- `-` ordinary, `b` blank, `w` a word such as Total, `x` such a word beside other text.
{% import 'read/columns.sql' as read %}
CREATE OR REPLACE TEMP VIEW labelled AS
WITH written AS (
    SELECT line,
        {% for column in described %}trim(coalesce({{ read.text(column) }}, '')) AS l{{ loop.index0 }}, {% endfor %}
        {{ 'margin' if has_margin else "''" }} AS l{{ described | length }},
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

SELECT shape, count(*) AS rows FROM totals_candidates GROUP BY shape ORDER BY rows, shape
