-- A quick answer for the usual column: no commas, and an early point that can only be a decimal one.
SELECT NOT EXISTS (FROM {{ file.view }} WHERE contains({{ column.slot }}::VARCHAR, ','))
   AND NOT EXISTS (FROM {{ file.view }} WHERE {{ column.slot }}::VARCHAR LIKE '%.%.%')
   AND EXISTS (
        FROM (SELECT {{ column.slot }}::VARCHAR AS text FROM {{ file.view }} LIMIT 10000)
        WHERE regexp_full_match(text, '-?(\d+\.(\d\d?|\d{4,})|0\.\d+)')) AS plain
