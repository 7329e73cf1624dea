-- What the perils together take beyond a row's own claims, with the reason why the row does not count, if there is one.
-- The rows of one claim share its reason, and the first of them has their amount.
{% set kept, further = Status.KEPT | literal, Status.SAME_CLAIM | literal %}
WITH gaps AS (FROM stored_{{ table }}.peril_gaps),
own AS (
    SELECT file, line, status,
        {% if claims_merged %}claim_id, key, CASE WHEN claim_id IS NULL THEN (file, line) END AS alone FROM claims.rows
        {% else %}NULL AS claim_id, NULL AS key, (file, line) AS alone FROM {{ table }}.rows SEMI JOIN gaps USING (file, line)
        {% endif %}
), entered AS (
    SELECT file, line, min(CASE WHEN status = {{ Status.NIL_CLAIM | literal }} THEN {{ kept }} ELSE status END) AS entered
    FROM {{ 'claim_entries' if table == 'claims' else 'policy_entries' }} SEMI JOIN own USING (file, line)
    GROUP BY ALL
), found AS (
    SELECT * EXCLUDE (status), coalesce(
        nullif(status, {{ further }}),
        nullif(min(entered) FILTER (status IS NULL) OVER (PARTITION BY claim_id, key, alone), {{ kept }})) AS status
    FROM own JOIN entered USING (file, line)
), known AS (
    SELECT * EXCLUDE (status), coalesce(status, CASE WHEN is_unreadable THEN {{ Status.SET_ASIDE | literal }} ELSE {{ kept }} END) AS status
    FROM gaps JOIN found USING (file, line)
), numbered AS (
    SELECT *, status = {{ kept }} AND row_number() OVER (claim ORDER BY file, line) > 1 AS is_further,
        {% if 'claim_amount' in measures %}CASE WHEN status = {{ kept }} THEN kahan_sum(claim_amount) OVER claim ELSE claim_amount END AS amount{% endif %}

    FROM known
    WINDOW claim AS (PARTITION BY claim_id, key, alone, rows, status)
)
SELECT {{ files[-1 if table == 'claims' else 0] | literal }}[file + 1] AS file, line, rows,
    {% for key in measures %}{{ 'CASE WHEN is_further THEN 0 ELSE amount END AS ' if key == 'claim_amount' }}{{ key }}, {% endfor %}
    CASE WHEN is_further THEN {{ further }} ELSE status END AS status
FROM numbered
ORDER BY numbered.file, line
