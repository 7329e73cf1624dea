-- Each claim's size before the cap. A row with several claims gives their average, and one without a count is one claim.
CREATE TEMPORARY TABLE sizes AS
SELECT claims, amount / claims AS size
FROM (
    SELECT {{ 'CASE WHEN sum(claim_count) > 0 THEN sum(claim_count) ELSE 1 END' if 'claim_count' in sums else 1 }}::DOUBLE AS claims,
        sum(claim_amount)::DOUBLE AS amount
    FROM {{ 'claim_entries' if claim_values else 'policy_entries' }}
    WHERE status = {{ Status.KEPT | literal }} AND claim_amount <> 0
    GROUP BY file, line);

SELECT count(*) AS rows, kahan_sum(claims) AS claims, kahan_sum(claims * size) AS amount,
    max(size) AS largest, kahan_sum(claims * least(size, {{ limit | literal }})) AS charged,
    kahan_sum(claims * least(size, {{ limit | literal }}) ** 2) AS charged_squares
FROM sizes
