UPDATE stored.rows SET status = {{ Status.TOTALS_ROW | literal }} WHERE file = {{ number }} AND reason = {{ reason | literal }}
