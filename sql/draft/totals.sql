-- name: policies
-- The policies with cover in each year, and in all. Without a key, each row of the file is one.
SELECT coalesce(year::TEXT, 'all') AS year, count(DISTINCT {{ 'key' if keyed else 'line' }}) AS policies
FROM policy_entries
WHERE status = {{ Status.KEPT }}
GROUP BY ROLLUP (policy_entries.year)
