{% set measures = sums | reject('eq', 'excess') | join(', ') %}
WITH set_aside AS (
    SELECT source, file, line, reason, {{ measures }} FROM entries WHERE status = {{ Status.SET_ASIDE | literal }}
    UNION ALL
    SELECT source, file, line, '{{ 'the transactions of its cell leave no' if transactions else 'it has claims, but its whole cell has no' }} {{ weight }}', {{ measures }}
    FROM entries SEMI JOIN weightless_cells USING ({{ factors | join(', ') }})
    WHERE {{ 'bare AND' if not transactions }} status = {{ Status.KEPT | literal }}
)
SELECT ['policies', 'claims'][source + 1] AS "table", {{ files | literal }}[source + 1][file + 1] AS file, line, min(reason) AS reason,
    {% for key in sums if key != 'excess' %}sum({{ key }})::DOUBLE AS {{ key }}, {% endfor %}

FROM set_aside
WHERE {{ any_set_aside | literal }}  -- Saves the pass over the rows.
GROUP BY source, set_aside.file, line
ORDER BY source, set_aside.file, line
