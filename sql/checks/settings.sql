-- Figures which show that the review file reads the extract wrongly.

-- name: claims_by_exposure
-- The sums of the rows with at most the mean exposure, and then of those with more.
SELECT
    count(*) AS rows,
    sum(exposure)::DOUBLE AS exposure,
    sum({{ 'claim_count' if 'claim_count' in plan.policy_values else 0 }})::DOUBLE AS claims
FROM policy_entries
WHERE status = {{ Status.KEPT }} AND piece = 0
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

-- name: policies_repeated_for_claims
-- The rows with a claim that are like another such row in all else: of the same key or, without one, on the line above.
{% set figures = plan.numbers | reject('in', plan.claim_measures) | list %}
{% set alike = (['key'] if plan.keyed else ['file']) + plan.time_columns + plan.factors + figures %}
WITH repeats AS (
    SELECT file, line
    FROM policies.rows
    WHERE status IS NULL AND reason IS NULL {{ 'AND key IS NOT NULL' if plan.keyed }}
        AND (false{% for key in plan.claim_measures %} OR {{ key }} <> 0{% endfor %})
    QUALIFY line - lag(line) OVER (PARTITION BY {{ alike | join(', ') }} ORDER BY file, line)
        {{ 'IS NOT NULL' if plan.keyed else '= 1' }}
)
SELECT count(*) FILTER (is_row) AS rows,
    {% for key in plan.measures %}
    sum({{ key }})::DOUBLE AS {{ key }},
    {% endfor %}
FROM policy_entries SEMI JOIN repeats USING (file, line)
WHERE status = {{ Status.KEPT }}

-- name: claims_on_several_rows
-- The claims that stand again, with the same number and amount, on another row of their policy.
{% set amount = 'claim_amount' if 'claim_amount' in plan.numbers else 'claim_count' %}
SELECT count(*) AS rows, sum({{ amount }}) AS amount
FROM (
    FROM policies.rows
    WHERE status IS NULL AND reason IS NULL AND claim_id IS NOT NULL AND claim_count > 0
    QUALIFY row_number() OVER (PARTITION BY key, claim_id, {{ amount }}) > 1
)

-- name: negative_rows
-- How many policy rows are negative in a measure.
SELECT count(*) AS rows FROM policies.rows WHERE status IS NULL AND {{ measure }} < 0
