-- Where the claims have numbers, two with different numbers are different claims.
SELECT {{ 'count(claim_id) - count(DISTINCT (claim_id, key)) FILTER (claim_id IS NOT NULL)' if numbered else 0 }} AS numbers,
    {{ 0 if numbered else 'count(*) - count(DISTINCT %s)' % ('(key, claim_day)' if claims_dated else 'content') }} AS rows
FROM claims.rows
WHERE status IS NULL AND reason IS NULL AND key IS NOT NULL
