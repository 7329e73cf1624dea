-- Figures which show that the review file reads the extract wrongly.

-- name: claims_by_exposure
-- The sums of the rows with at most the mean exposure, and then of those with more.
SELECT
    count(*) AS rows,
    sum(exposure)::DOUBLE AS exposure,
    sum({{ 'claim_count' if 'claim_count' in plan.policy_values else 0 }})::DOUBLE AS claims
FROM policy_entries
WHERE status = {{ Status.KEPT }}
GROUP BY exposure > {{ mean | literal }}
ORDER BY min(policy_entries.exposure)

-- name: repeated_claim_numbers
-- How many claim rows have the number and the policy of another.
SELECT count(claim_id) - count(DISTINCT (claim_id, key)) FILTER (claim_id IS NOT NULL) AS rows
FROM claims.rows
WHERE status IS NULL AND reason IS NULL AND key IS NOT NULL

-- name: repeated_claim_rows
-- How many claim rows have the policy and the date of another or, without dates, all its fields.
SELECT count(*) - count(DISTINCT {{ '(key, claim_day)' if plan.claims_dated else 'content' }}) AS rows
FROM claims.rows
WHERE status IS NULL AND reason IS NULL AND key IS NOT NULL

-- name: negative_rows
-- How many policy rows are negative in a measure.
SELECT count(*) AS rows FROM policies.rows WHERE status IS NULL AND {{ measure }} < 0
