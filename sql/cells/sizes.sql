-- The sizes of the claims. A row with several claims gives only their average.

-- name: capped_moments
-- The moments of the sizes after the cap.
SELECT
    count(*) FILTER (is_row) AS rows,
    sum(claim_count)::DOUBLE AS claims,
    sum(amount)::DOUBLE AS amount,
    kahan_sum(amount::DOUBLE ** 2 / claim_count::DOUBLE) AS squares,
    max(amount::DOUBLE / claim_count::DOUBLE) AS largest
FROM (
    SELECT is_row, claim_count, claim_amount{{ ' - above_cap' if plan.capped }} AS amount
    FROM {{ plan.entries_with_claims }}
    WHERE status = {{ Status.KEPT }} AND claim_count > 0
)

-- name: reported_moments
-- Make the table `sizes`, before the cap, and give its moments. A claim is `charged` up to `limit`.
CREATE TEMPORARY TABLE sizes AS
SELECT claims, amount / claims AS size
FROM (
    SELECT sum(claim_amount)::DOUBLE AS amount,
        -- An amount without a count is one claim.
        {% if 'claim_count' in plan.measures %}
        CASE WHEN sum(claim_count) > 0 THEN sum(claim_count) ELSE 1 END::DOUBLE AS claims
        {% else %}
        1::DOUBLE AS claims
        {% endif %}
    FROM {{ plan.entries_with_claims }}
    WHERE status = {{ Status.KEPT }} AND claim_amount <> 0
    GROUP BY file, line
);

SELECT
    count(*) AS rows,
    kahan_sum(claims) AS claims,
    kahan_sum(claims * size) AS amount,
    max(size) AS largest,
    kahan_sum(claims * least(size, {{ limit | literal }})) AS charged,
    kahan_sum(claims * least(size, {{ limit | literal }}) ** 2) AS charged_squares
FROM sizes

-- name: above_thresholds
-- The number and the cost of the claims in `sizes` above each threshold.
SELECT threshold, coalesce(kahan_sum(claims), 0) AS claims_above, coalesce(kahan_sum(claims * size), 0) AS cost_above
FROM unnest({{ thresholds | literal }}) AS thresholds(threshold)
LEFT JOIN sizes ON size > threshold
GROUP BY threshold
ORDER BY threshold
