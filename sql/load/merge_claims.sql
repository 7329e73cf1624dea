-- Extracts that overlap repeat whole rows. Within one file, equal rows are equal payments.
UPDATE stored.{{ rows }} AS rows SET status = {{ Status.REPEATED | literal }}
FROM (
    SELECT file, line
    FROM (SELECT file, line, content, row_number() OVER (PARTITION BY file, content ORDER BY line) AS nth
          FROM stored.{{ rows }} WHERE status IS NULL AND claim_id IS NOT NULL)
    QUALIFY row_number() OVER (PARTITION BY content, nth ORDER BY file) > 1) AS repeated
WHERE rows.file = repeated.file AND rows.line = repeated.line;

-- A claim's number may start again for each policy. Its earliest row stands for it, with the sum of them all.
CREATE OR REPLACE TEMPORARY TABLE claim_rows AS
SELECT file, line,
    row_number() OVER (claim ORDER BY {{ timed ~ ' NULLS LAST, ' if timed }}content, file, line) = 1 AS is_first,
    {{ '(sum(claim_amount::DECIMAL(38, 10)) OVER claim)::DOUBLE' if amounts else 'NULL' }} AS amount,
    min(line) FILTER (reason IS NOT NULL) OVER claim AS bad_line,
    min(file) OVER claim <> max(file) OVER claim AS in_several_files,
    {{ 'min(%s) OVER claim <> max(%s) OVER claim' % (timed, timed) if timed else 'false' }} AS at_several_times
FROM stored.{{ rows }}
WHERE status IS NULL AND claim_id IS NOT NULL
WINDOW claim AS (PARTITION BY claim_id, key)
QUALIFY count(*) OVER claim > 1;

UPDATE stored.{{ rows }} AS rows
SET status = CASE WHEN NOT is_first AND bad_line IS NULL THEN {{ Status.SAME_CLAIM | literal }} END,
    {% if amounts %}
    claim_amount = CASE WHEN bad_line IS NOT NULL THEN claim_amount WHEN is_first THEN amount ELSE 0 END,
    {% endif %}
    reason = coalesce(reason, 'another row of its claim cannot be read: line ' || bad_line)
FROM claim_rows
WHERE rows.file = claim_rows.file AND rows.line = claim_rows.line;

SELECT (SELECT count(*) FROM stored.{{ rows }} WHERE status = {{ Status.REPEATED | literal }}) AS repeated,
    count(*) FILTER (is_first AND in_several_files) AS in_several_files,
    count(*) FILTER (is_first AND at_several_times) AS at_several_times
FROM claim_rows
