UPDATE stored.rows SET status = {{ Status.TOTALS_ROW | literal }} WHERE file = {{ number }} AND line = {{ line }};
UPDATE stored.rows SET reason = 'it follows the totals row' WHERE file = {{ number }} AND line > {{ line }} AND status IS NULL
