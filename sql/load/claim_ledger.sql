-- Making one claim of the rows that share a claim number, in the stored table `table`.

-- name: mark_repeats
-- Extracts that overlap repeat whole rows. Within one file, equal rows are equal payments.
UPDATE stored.{{ table }} AS ledger SET status = {{ Status.REPEATED }}
FROM (
    SELECT file, line
    FROM (
        SELECT file, line, content, row_number() OVER (PARTITION BY file, content ORDER BY line) AS occurrence
        FROM stored.{{ table }}
        WHERE status IS NULL AND claim_id IS NOT NULL
    )
    QUALIFY row_number() OVER (PARTITION BY content, occurrence ORDER BY file) > 1
) AS repeated
WHERE ledger.file = repeated.file AND ledger.line = repeated.line

-- name: merge
-- A claim's earliest row stands for it, with the sum of them all. If one row cannot be read, all are set aside.
-- `time` is the column of its date or year, if it has one.
CREATE OR REPLACE TEMPORARY TABLE claim_rows AS
SELECT file, line,
    {% if time %}
    row_number() OVER (claim ORDER BY {{ time }} NULLS LAST, content, file, line) = 1 AS is_first,
    min({{ time }}) OVER claim <> max({{ time }}) OVER claim AS at_several_times,
    {% else %}
    row_number() OVER (claim ORDER BY content, file, line) = 1 AS is_first,
    false AS at_several_times,
    {% endif %}
    {% if has_amounts %}
    (sum(claim_amount::DECIMAL(38, 10)) OVER claim)::DOUBLE AS whole_amount,
    {% endif %}
    min(line) FILTER (reason IS NOT NULL) OVER claim AS unreadable_line,
    min(file) OVER claim <> max(file) OVER claim AS in_several_files
FROM stored.{{ table }}
WHERE status IS NULL AND claim_id IS NOT NULL
WINDOW claim AS (PARTITION BY claim_id, key)  -- Claim numbers may start again for each policy.
QUALIFY count(*) OVER claim > 1;

UPDATE stored.{{ table }} AS ledger
SET status = CASE WHEN NOT is_first AND unreadable_line IS NULL THEN {{ Status.SAME_CLAIM }} END,
    {% if has_amounts %}
    claim_amount = CASE WHEN unreadable_line IS NOT NULL THEN claim_amount WHEN is_first THEN whole_amount ELSE 0 END,
    {% endif %}
    reason = coalesce(reason, 'another row of its claim cannot be read: line ' || unreadable_line)
FROM claim_rows
WHERE ledger.file = claim_rows.file AND ledger.line = claim_rows.line

-- name: count_oddities
-- The repeated rows, and the merged claims whose rows may not belong together.
SELECT
    (SELECT count(*) FROM stored.{{ table }} WHERE status = {{ Status.REPEATED }}) AS repeated,
    count(*) FILTER (is_first AND in_several_files) AS in_several_files,
    count(*) FILTER (is_first AND at_several_times) AS at_several_times
FROM claim_rows
