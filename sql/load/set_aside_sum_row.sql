UPDATE stored.rows SET reason = 'it equals the sum of the rows above: remove it if it holds totals, else move it up'
WHERE file = {{ number }} AND line = {{ line }}
