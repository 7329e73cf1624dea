-- The rows of the latest year, each with its cell.
{% set entries = '(FROM entries JOIN cover_shares USING (file, line, year))' if splits_policies else 'entries' %}
CREATE TABLE latest_cells AS
SELECT row_number() OVER (ORDER BY {{ factors | join(', ') }}) - 1 AS cell, *
FROM (
    SELECT {{ factors | join(', ') }}, {% for key in figures %}coalesce(sum({{ key }}), 0)::DOUBLE AS {{ key }}, {% endfor %}

    FROM {{ entries }}
    WHERE status = {{ Status.KEPT | literal }} AND year = {{ latest }}
    GROUP BY ALL);

CREATE TABLE latest AS
SELECT cell, source, file, line, {{ 'key' if keyed else 'NULL::VARCHAR' }} AS key,
    {% for key in figures %}coalesce(e.{{ key }}, 0)::DOUBLE AS {{ key }}, {% endfor %}

FROM {{ entries }} AS e
JOIN latest_cells AS c ON {% for f in factors %}e.{{ f }} IS NOT DISTINCT FROM c.{{ f }}{{ ' AND ' if not loop.last }}{% endfor %}

WHERE status = {{ Status.KEPT | literal }} AND year = {{ latest }};

FROM latest_cells ORDER BY cell
