-- The rows as a review of one peril alone would load them. Claims are copied, since their ledgers are then merged.
{% set replaced = ['status', 'reason'] + peril.factors | list + numbers %}
CREATE {{ 'TABLE' if table == 'claims' else 'VIEW' }} stored.{{ peril.owner }}rows AS
SELECT * EXCLUDE ({{ replaced | join(', ') }}),
    {% if table == 'claims' %}
    CASE WHEN NOT {{ peril.owner }}passes THEN {{ Status.OTHER_PERIL | literal }} ELSE status END::TINYINT AS status,
    {% else %}
    coalesce(status, CASE WHEN NOT {{ peril.owner }}passes THEN {{ Status.UNCOVERED | literal }} END)::TINYINT AS status,
    {% endif %}
    coalesce(reason, {{ peril.owner }}reason) AS reason,
    {% for key in peril.factors | list + peril.numbers %}
    {{ peril.owner }}{{ key }} AS {{ key }},
    {% endfor %}
FROM {{ 'stored.rows' if table == 'claims' else 'rows' }}
