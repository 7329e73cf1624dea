SELECT count(*) AS rows FROM stored.rows WHERE status = {{ Status.TOTALS_ROW | literal }} OR status IS NULL AND reason IS NOT NULL
