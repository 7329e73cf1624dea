-- Claims on a row without exposure stay in their cell, unless the whole cell has none.
-- Among transactions, all the rows of a cell go if they take back more than was there, or leave claims without exposure.
{% set doomed = 'true' if transactions else 'bare' %}
CREATE TEMPORARY TABLE weightless_cells AS
SELECT {{ factors | join(', ') }}
FROM groups
SEMI JOIN (FROM groups WHERE {{ doomed }}) USING ({{ factors | join(', ') }})
WHERE status = {{ Status.KEPT | literal }}
GROUP BY ALL
{% if not weight %}
HAVING false;
{% elif transactions %}
HAVING sum({{ weight }}) < 0 OR sum({{ weight }}) = 0 AND (false{% for key in sums if key.startswith('claim') %} OR sum({{ key }}) <> 0{% endfor %});
{% else %}
HAVING sum({{ weight }}) = 0;
{% endif %}

UPDATE groups SET status = {{ Status.SET_ASIDE | literal }}
FROM weightless_cells AS cell
WHERE {{ doomed }} AND status = {{ Status.KEPT | literal }} {% for f in factors %} AND groups.{{ f }} = cell.{{ f }}{% endfor %}
