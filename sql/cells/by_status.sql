SELECT source, status, sum(rows)::BIGINT AS rows, coalesce(sum(rows) FILTER (bare), 0)::BIGINT AS bare_rows,
    {% for key in sums %}sum({{ key }}) AS {{ key }}, {% endfor %}

FROM groups
GROUP BY ALL
ORDER BY ALL
