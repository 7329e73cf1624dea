-- The policies, summed where both of their prices agree to about 1%.
WITH held_out AS (
    SELECT key, own_line, sum(charged) AS charged, sum(claims) AS claims FROM read_parquet({{ paths | literal }}) GROUP BY ALL
), policies AS (
    SELECT weight, claims, charged + {{ expense | literal }} * weight AS new, {{ old }} AS old
    FROM policy_changes AS p
    JOIN held_out AS h ON p.key IS NOT DISTINCT FROM h.key
        AND h.own_line IS NOT DISTINCT FROM CASE WHEN p.key IS NULL THEN (place[2]::BIGINT << 40) + place[3] END
    WHERE weight > 0 AND new > 0 AND old > 0
)
SELECT count(*)::DOUBLE AS rows, kahan_sum(weight) AS weight, kahan_sum(claims) AS claims,
    kahan_sum(new) AS new, kahan_sum(old) AS old,
    kahan_sum(claims * claims) AS squares, kahan_sum(weight * claims) AS products, kahan_sum(weight * weight) AS weights
FROM policies
GROUP BY round(100 * ln(policies.new / policies.old)), round(100 * ln(policies.old / policies.weight))
ORDER BY round(100 * ln(min(policies.new / policies.old))), round(100 * ln(min(policies.old / policies.weight)))
