-- A quick answer for the usual column: no commas, and early points that can only be decimal ones.
SELECT NOT EXISTS (FROM {{ file.view }} WHERE contains({{ column.slot }}::VARCHAR, ','))
   AND NOT EXISTS (FROM {{ file.view }} WHERE {{ column.slot }}::VARCHAR LIKE '%.%.%')
   AND (SELECT 10 * count(*) FILTER (regexp_full_match(text, '-?(\d+\.(\d\d?|\d{4,})|0\.\d+)')) > count(*)
        FROM (SELECT {{ column.slot }}::VARCHAR AS text FROM {{ file.view }} LIMIT 10000)
        WHERE contains(text, '.')) AS plain
