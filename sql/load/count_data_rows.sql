SELECT count(*) AS rows, max(line, 4) AS last_lines
FROM stored.rows WHERE file = {{ number }} AND status IS DISTINCT FROM {{ Status.TOTALS_ROW | literal }}
