SELECT count(*) AS rows, sum(exposure)::DOUBLE AS exposure, sum({{ 'claim_count' if 'claim_count' in policy_values else 0 }})::DOUBLE AS claims
FROM policy_entries
WHERE status = {{ Status.KEPT | literal }}
GROUP BY exposure > {{ mean | literal }}
ORDER BY min(policy_entries.exposure)
