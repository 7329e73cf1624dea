SELECT {{ factors | join(', ') }}, year, fold,
    coalesce(sum(rows) FILTER (source = 0), 0)::BIGINT AS rows,
    {% for key in sums %}sum({{ key }})::DOUBLE AS {{ key }}, {% endfor %}

FROM groups
WHERE status = {{ Status.KEPT | literal }}
GROUP BY ALL
ORDER BY ALL
