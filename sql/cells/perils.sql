-- How exposure and claims divide between perils. A peril's columns begin with its `prefix`.
{% import 'cells/macros.sql' as macros with context %}

-- name: cover_shares
-- Make the table of what a row's exposure counts for: 1, 0 or -1 times, for each peril and for its policy.
-- A policy may have a row for each cover, or cancel one of them. Its years are those of its longest cover.
{% set prefixes = plan.peril_prefixes %}
{% set has_movements = plan.is_dated_ledger %}
CREATE TABLE cover_shares AS
WITH shares AS (
    SELECT file, line, entry.piece, entry.year, entry.exposure, {{ 'entry.key,' if plan.keyed }}
        {% for prefix in prefixes %}
        {% if has_movements %}
        -- The exposure already has the sign of the whole row.
        (loaded.{{ prefix }}cover * loaded.cover)::TINYINT AS {{ prefix }}share,
        {% else %}
        1::TINYINT AS {{ prefix }}share,
        {% endif %}
        coalesce(loaded.{{ prefix }}passes, false)::TINYINT * {{ prefix }}share AS {{ prefix }}covered_share,
        {% endfor %}
    FROM policy_entries AS entry JOIN policies.rows AS loaded USING (file, line{{ ', piece' if plan.has_pieces }})
    WHERE entry.status = {{ Status.KEPT }}
), by_policy AS (
    SELECT *,
        [{% for prefix in prefixes %}{{ prefix }}covered_share, {% endfor %}] AS share_by_cover,
        [{% for prefix in prefixes %}sum(exposure * {{ prefix }}covered_share) OVER policy, {% endfor %}] AS years_by_cover,
        bool_or({% for prefix in prefixes %}{{ prefix }}covered_share <> 0 OR {% endfor %}{{ has_movements | literal }})
            OVER policy AS has_cover,
        min((file, line)) OVER policy AS first_row_of_policy
    FROM shares
    {% if plan.keyed %}
    WINDOW policy AS (PARTITION BY key, year, CASE WHEN key IS NULL THEN (file, line) END)
    {% else %}
    WINDOW policy AS (PARTITION BY file, line, year)
    {% endif %}
)
SELECT file, line, piece, year, first_row_of_policy, exposure::DOUBLE AS row_years,
    {% for prefix in prefixes %}
    {{ prefix }}share,
    {% endfor %}
    CASE WHEN has_cover THEN share_by_cover[list_position(years_by_cover, list_max(years_by_cover))] ELSE 1 END
        AS share,
    row_years * (1 - share) AS surplus
FROM by_policy

-- name: surplus_exposure
-- By how much each year's rows overstate its policy years.
SELECT year, kahan_sum(surplus) AS surplus FROM cover_shares GROUP BY year

-- name: rerated_surplus
-- By how much each year's rerated premium is overstated, since every row was given the fixed expense and the minimum.
WITH covers AS (
    SELECT year, row_years, share, old,
        old_before_minimum - {{ expense | literal }} * (1 - share) AS own,
        sum(row_years * own) OVER policy / nullif(sum(row_years * share) OVER policy, 0) AS policy_rate,
        bool_or(surplus <> 0) OVER policy AS is_split
    FROM cover_shares JOIN previous_rates USING (file, line)
    WHERE old IS NOT NULL
    WINDOW policy AS (PARTITION BY first_row_of_policy, year)
)
SELECT year, kahan_sum(row_years * (old - own - share * greatest({{ minimum | literal }} - policy_rate, 0)))
FROM covers
WHERE is_split
GROUP BY year

-- name: uncovered_claims
-- The claims of the review's years whose policies lack this peril's cover.
SELECT {{ macros.file_path() }} AS file, line,
    {% for key in plan.claim_measures %}
    sum({{ key }})::DOUBLE AS {{ key }},
    {% endfor %}
FROM entries
WHERE status = {{ Status.UNCOVERED }}
    AND year BETWEEN {{ plan.first_year }} AND {{ plan.last_year }}
    AND (false{% for key in plan.claim_measures %} OR {{ key }} <> 0{% endfor %})
GROUP BY source, entries.file, line
ORDER BY source, entries.file, line

-- name: gaps
-- What the perils together take beyond a row's claims, with the row's status. `table` is the one with the claims.
-- The rows of one claim share its status, and the first of them has their amount.
WITH gaps AS (
    FROM stored_{{ table }}.peril_gaps
), loaded AS (
    -- A claim is known by its number and key or, without a number, by its `lone_row`.
    {% if plan.claims_merged %}
    SELECT file, line, status, claim_id, key, CASE WHEN claim_id IS NULL THEN (file, line) END AS lone_row
    FROM claims.rows
    {% else %}
    SELECT DISTINCT file, line, status, NULL AS claim_id, NULL AS key, (file, line) AS lone_row
    FROM {{ table }}.rows SEMI JOIN gaps USING (file, line)
    WHERE status IS DISTINCT FROM {{ Status.SAME_POLICY }}
    {% endif %}
), entered AS (
    SELECT file, line,
        min(CASE WHEN status = {{ Status.NIL_CLAIM }} THEN {{ Status.KEPT }} ELSE status END) AS entry_status
    FROM {{ 'claim_entries' if table == 'claims' else 'policy_entries' }} SEMI JOIN loaded USING (file, line)
    GROUP BY ALL
), removals AS (
    -- Why the row, or else its claim, does not count; NULL if it does.
    SELECT * EXCLUDE (status), coalesce(
        nullif(status, {{ Status.SAME_CLAIM }}),
        nullif(min(entry_status) FILTER (status IS NULL) OVER (PARTITION BY claim_id, key, lone_row), {{ Status.KEPT }})
    ) AS status
    FROM loaded JOIN entered USING (file, line)
), judged AS (
    SELECT * EXCLUDE (status),
        coalesce(status, CASE WHEN is_unreadable THEN {{ Status.SET_ASIDE }} ELSE {{ Status.KEPT }} END) AS status
    FROM gaps JOIN removals USING (file, line)
), merged AS (
    SELECT *,
        status = {{ Status.KEPT }} AND row_number() OVER (claim ORDER BY file, line) > 1 AS is_further_row,
        {% if 'claim_amount' in measures %}
        CASE WHEN status = {{ Status.KEPT }} THEN kahan_sum(claim_amount) OVER claim ELSE claim_amount END
            AS whole_amount,
        {% endif %}
    FROM judged
    WINDOW claim AS (PARTITION BY claim_id, key, lone_row, rows, status)
)
SELECT {{ plan.files[-1 if table == 'claims' else 0] | literal }}[file + 1] AS file, line, rows,
    {% if 'claim_count' in measures %}
    claim_count,
    {% endif %}
    {% if 'claim_amount' in measures %}
    CASE WHEN is_further_row THEN 0 ELSE whole_amount END AS claim_amount,
    {% endif %}
    CASE WHEN is_further_row THEN {{ Status.SAME_CLAIM }} ELSE status END AS status
FROM merged
ORDER BY merged.file, line
