-- The one pass that sums the rows.
CREATE TEMPORARY TABLE groups AS
SELECT source, status, bare, fold, year, {{ factors | join(', ') }},
    count(*) FILTER (is_row) AS rows,
    {% for key in sums %}coalesce(sum({{ key }}), 0) AS {{ key }}, {% endfor %}

FROM entries
GROUP BY ALL
