SELECT min(year) AS first, max(year) AS last FROM policy_entries WHERE status = {{ Status.KEPT | literal }}
