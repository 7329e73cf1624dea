SELECT count(*) AS rows FROM {{ file.view }} WHERE ragged IS NULL
