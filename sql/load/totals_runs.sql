-- Each candidate, with the count and the sums of the rows above it, and of all rows.
WITH stretches AS (
    SELECT c.line, count(*) AS rows, {% for i in range(figures) %}coalesce(fsum(r.n{{ i }}), 0) AS n{{ i }}, {% endfor %}

    FROM labelled AS r ASOF LEFT JOIN totals_candidates AS c ON r.line <= c.line
    GROUP BY c.line
), running AS (
    SELECT line,
        [sum(rows) OVER so_far, {% for i in range(figures) %}sum(n{{ i }}) OVER so_far, {% endfor %}]::DOUBLE[] AS through,
        [sum(rows) OVER (), {% for i in range(figures) %}sum(n{{ i }}) OVER (), {% endfor %}]::DOUBLE[] AS whole
    FROM stretches
    WINDOW so_far AS (ORDER BY line NULLS LAST)
)
SELECT line, shape,
    regexp_matches(concat_ws(' | ', {% for i in range(labels) %}l{{ i }}, {% endfor %}''), {{ plain_word | literal }}) AS plainly,
    [1, {% for i in range(figures) %}n{{ i }}, {% endfor %}]::DOUBLE[] AS own, through, whole
FROM totals_candidates JOIN running USING (line)
ORDER BY line
