SELECT max(abs({{ key }})) AS largest, avg(abs({{ key }})) AS mean FROM stored.rows WHERE file = {{ number }}
