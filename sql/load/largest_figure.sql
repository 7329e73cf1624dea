SELECT max(abs({{ key }})) AS largest, avg(abs({{ key }})) AS mean, max(line) AS last_line
FROM stored.rows WHERE file = {{ number }}
