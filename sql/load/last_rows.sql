-- A file's last rows as written, with their figures and the sums of the rows above each.
{% import 'read/columns.sql' as read %}
WITH counted AS NOT MATERIALIZED (
    FROM stored.rows WHERE file = {{ number }} AND status IS DISTINCT FROM {{ Status.TOTALS_ROW | literal }}
), earlier AS (
    SELECT count(*) AS rows, {% for key in numbers %}coalesce(sum({{ key }}), 0) AS {{ key }}, {% endfor %}

    FROM counted WHERE line < {{ first }}
), written AS (
    SELECT line, [{% for column in described %}trimmed(coalesce({{ read.text(column) }}, '')), {% endfor %}]::VARCHAR[] AS labels
    FROM {{ file.view }} WHERE line >= {{ first }}
)
SELECT line, labels,
    [{% for key in numbers %}last.{{ key }}, {% endfor %}]::DOUBLE[] AS figures,
    [{% for key in numbers %}earlier.{{ key }} + coalesce(sum(last.{{ key }}) OVER above, 0), {% endfor %}]::DOUBLE[] AS sums
FROM (FROM counted WHERE line >= {{ first }}) AS last
JOIN written USING (line)
CROSS JOIN earlier
WINDOW above AS (ORDER BY line ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
ORDER BY line
