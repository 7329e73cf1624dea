WITH found AS MATERIALIZED (
    SELECT 0 AS source, file, line, 'amount ' || claim_amount::DOUBLE AS detail
    FROM policy_entries
    WHERE claim_amount <> 0 AND claim_count = 0 AND is_row AND status = {{ Status.KEPT | literal }}
)
{% include 'checks/examples.sql' %}
