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
    min(line) FILTER (reason IS NOT NULL) OVER claim AS unreadable_line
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
    count(*) FILTER (is_first AND at_several_times) AS at_several_times
FROM claim_rows

-- name: compare_successive_rows
-- How each row of a claim follows the one before. A claim is known by the `identity` columns.
WITH successive AS (
    SELECT claim_amount AS amount, lead(claim_amount) OVER in_order AS next_amount,
        file < max(file) OVER claim AND min(content) OVER claim <> max(content) OVER claim AS has_later_file
    FROM stored.rows
    WHERE status IS NULL AND reason IS NULL {% for column in identity %}AND {{ column }} IS NOT NULL {% endfor +%}
    WINDOW claim AS (PARTITION BY {{ identity | join(', ') }}),
        in_order AS (claim ORDER BY {{ 'booked_day,' if is_booked }} file, line)
)
SELECT count(*) AS later_rows,
    count(*) FILTER (amount > 0 AND next_amount >= 0.7 * amount) AS keeping,
    count(*) FILTER (next_amount <> amount) AS changing,
    count(*) FILTER (next_amount < amount) AS falling,
    coalesce(kahan_sum(amount), 0) AS earlier_amount,
    coalesce(kahan_sum(amount) FILTER (has_later_file), 0) AS in_earlier_files
FROM successive
WHERE next_amount IS NOT NULL AND amount <> 0

-- name: keep_movements
-- Keep what each row booked, since merging moves a claim's whole amount to its first row.
ALTER TABLE stored.rows ADD COLUMN movement DOUBLE;
UPDATE stored.rows SET movement = claim_amount

-- name: supersede_positions
-- Of the rows that restate a claim only the latest count: by the day of booking, then by file, then by line.
-- A row that the filter leaves out restates its claim too, unless the filter cuts off all rows from its day on.
-- On one day, each peril may have a row of its own. `perils` are the columns that say which peril a row is in.
{# A row whose date cannot be read comes last, so that its claim is set aside. #}
{% set day = "coalesce(booked_day, 'infinity')" if is_booked else "'infinity'::DATE" %}
CREATE TEMPORARY TABLE positions AS
WITH stated AS (
    SELECT file, line, hash(claim_id, key) AS claim, {{ day }} AS day, status IS NULL AS is_wanted,
        {{ 'claim_amount' if has_amounts else '0' }} AS amount,
        hash({{ (perils + ['0']) | join(', ') }}) AS peril
    FROM stored.rows
    WHERE claim_id IS NOT NULL
        AND (status IS NULL OR status = {{ Status.FILTERED }} AND (day, file) <= (
            SELECT max(({{ day }}, file)) FROM stored.rows WHERE status IS NULL AND reason IS NULL
        ))
), statements AS (
    SELECT claim, day, file, lead(day) OVER in_order AS next_day, lead(file) OVER in_order IS NULL AS is_last
    FROM (SELECT DISTINCT claim, day, file FROM stated)
    WINDOW in_order AS (PARTITION BY claim ORDER BY day, file)
)
SELECT file, line, amount, is_last,
    line < max(line) OVER same_day AS has_later_line,
    amount IS DISTINCT FROM arg_max(amount, line) OVER same_day AS differs_from_later_line,
    CASE WHEN has_later_line THEN day ELSE next_day END AS superseded_on
FROM stated JOIN statements USING (claim, day, file)
WHERE is_wanted
WINDOW same_day AS (PARTITION BY claim, day, file, peril);

ALTER TABLE stored.rows ADD COLUMN superseded_on DATE;
UPDATE stored.rows AS ledger SET status = {{ Status.SUPERSEDED }}, superseded_on = positions.superseded_on
FROM positions
WHERE ledger.file = positions.file AND ledger.line = positions.line AND (has_later_line OR NOT is_last);

-- The latest positions that only their order in the file has decided against.
SELECT count(*) AS rows, coalesce(sum(abs(amount)), 0)::DOUBLE AS amount
FROM positions
WHERE is_last AND has_later_line AND differs_from_later_line
