-- Filling `stored.rows`, the typed rows of all the files of the policies or of the claims.

-- name: add_file
-- Add one file's rows. Each row has its line, so their order need not be kept.
SET preserve_insertion_order = false;
{{ 'CREATE TABLE stored.rows AS' if number == 0 else 'INSERT INTO stored.rows' }}
{% include 'load/rows.sql' %}

-- name: count_rows
-- How many rows one file gave, and its last lines: a totals row may have a few lines of footer under it.
SELECT count(*) AS rows, max(line, 4) AS last_lines FROM stored.rows WHERE file = {{ number }}

-- name: view_unpacked
-- The rows with a column of codes for each factor.
CREATE VIEW stored.unpacked_rows AS
SELECT *,
    {% for code in layout.packed_codes %}
    (({{ code.column }} >> {{ code.shift }}) & {{ 2 ** code.bits - 1 }})::{{ code.type }} AS {{ code.key }},
    {% endfor %}
FROM rows

-- name: add_amounts
-- A claim's amount becomes the sum of its parts, such as paid and reserved. It stays empty if they all are.
UPDATE stored.rows
SET claim_amount = {% for key in amounts %}coalesce({{ key }}, 0){{ ' + ' if not loop.last }}{% endfor +%}
WHERE coalesce({{ amounts | join(', ') }}) IS NOT NULL

-- name: add_claim_count
ALTER TABLE stored.rows ADD COLUMN claim_count DOUBLE

-- name: finish
-- Write everything to disk. Closing does not do this, and would not report a full disk.
CHECKPOINT stored
