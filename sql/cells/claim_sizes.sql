-- The moments of the claims' sizes, after the cap. A row with several claims gives only their average.
SELECT count(*) FILTER (is_row) AS rows, sum(claim_count)::DOUBLE AS claims, sum(amount)::DOUBLE AS amount,
    kahan_sum(amount::DOUBLE ** 2 / claim_count::DOUBLE) AS squares, max(amount::DOUBLE / claim_count::DOUBLE) AS largest
FROM (
    SELECT is_row, claim_count, claim_amount{{ ' - excess' if 'excess' in sums }} AS amount
    FROM {{ 'claim_entries' if claim_values else 'policy_entries' }}
    WHERE status = {{ Status.KEPT | literal }} AND claim_count > 0)
