SELECT count(*) AS rows, sum(exposure)::DOUBLE AS exposure, sum(claim_count)::DOUBLE AS claims
FROM policy_entries
WHERE status = {{ Status.KEPT | literal }}
GROUP BY exposure > {{ mean | literal }}
ORDER BY min(policy_entries.exposure)
