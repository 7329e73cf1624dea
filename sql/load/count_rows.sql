SELECT count(*) AS rows, max(line) AS last_line FROM stored.rows WHERE file = {{ number }}
