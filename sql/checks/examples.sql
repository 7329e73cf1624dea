{# The end of a check: how many rows `found` has, and the first few. #}
SELECT count(*) OVER () AS rows, {{ files | literal }}[source + 1][file + 1] AS path, line, detail
FROM found
ORDER BY source, file, line
LIMIT 10
