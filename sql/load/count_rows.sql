-- A totals row may have a few lines of footer under it.
SELECT count(*) AS rows, max(line, 4) AS last_lines FROM stored.rows WHERE file = {{ number }}
