-- The claims of these years whose policies lack a peril's cover.
{% set measures = sums | select('in', ['claim_count', 'claim_amount']) | list %}
SELECT {{ files | literal }}[source + 1][file + 1] AS file, line, {% for key in measures %}sum({{ key }})::DOUBLE AS {{ key }}, {% endfor %}

FROM entries
WHERE status = {{ Status.UNCOVERED | literal }} AND year BETWEEN {{ first_year }} AND {{ last_year }}
    AND (false{% for key in measures %} OR {{ key }} <> 0{% endfor %})
GROUP BY source, entries.file, line
ORDER BY source, entries.file, line
