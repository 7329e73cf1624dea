UPDATE stored.rows SET status = {{ Status.TOTALS_ROW | literal }}
WHERE file = {{ number }} AND line IN (SELECT unnest({{ lines | join(',') | literal }}.split(','))::BIGINT)
