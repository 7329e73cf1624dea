-- Claims on a row without exposure stay in their cell, unless the whole cell has none.
CREATE TEMPORARY TABLE weightless_cells AS
SELECT {{ factors | join(', ') }}
FROM groups
SEMI JOIN (FROM groups WHERE bare) USING ({{ factors | join(', ') }})
WHERE status = {{ Status.KEPT | literal }}
GROUP BY ALL
HAVING {{ 'sum(%s) = 0' % weight if weight else 'false' }};

UPDATE groups SET status = {{ Status.SET_ASIDE | literal }}
FROM weightless_cells AS cell
WHERE bare AND status = {{ Status.KEPT | literal }} {% for f in factors %} AND groups.{{ f }} = cell.{{ f }}{% endfor %}
