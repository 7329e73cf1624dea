-- What the perils together take beyond a row's own claims, with the reason why the row does not count, if there is one.
{% set by_year = timed if table == 'claims' else has_years and not dated %}
SELECT {{ files[-1 if table == 'claims' else 0] | literal }}[file + 1] AS file, line, gaps.rows, {% for key in measures %}gaps.{{ key }}, {% endfor %}
    CASE WHEN status <> {{ Status.SAME_CLAIM | literal }} THEN status
        {% if by_year %}
        WHEN year NOT BETWEEN {{ first_year }} AND {{ last_year }} THEN {{ Status.OUTSIDE | literal }}
        {% endif %}
        WHEN is_unreadable THEN {{ Status.SET_ASIDE | literal }}
        ELSE {{ Status.KEPT | literal }} END AS status
FROM stored_{{ table }}.peril_gaps AS gaps
JOIN {{ table }}.rows USING (file, line)
ORDER BY gaps.file, line
