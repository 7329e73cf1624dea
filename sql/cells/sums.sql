-- From the entries to the cells. `source` is 0 for a policy and 1 for a claim.
-- `lacks_weight` marks claims on a row without exposure, or without premium where that is the weight.
{% import 'cells/macros.sql' as macros with context %}
{% set factors = plan.factors | join(', ') %}
{# The rows that go if their cell has no weight: among transactions all of them, and else those with claims. #}
{% set goes_with_cell = 'true' if plan.transactions else 'lacks_weight' %}

-- name: view_entries
-- Policies and claims in one form.
{% set claims_on_policy = ['claim_count', 'claim_amount'] | select('in', plan.policy_values) | list %}
CREATE VIEW entries AS
SELECT 0::TINYINT AS source, *, reason IS NULL AS is_usable,
    {% if plan.weight and claims_on_policy %}
    {{ plan.weight }} = 0 AND ({{ claims_on_policy | join(' <> 0 OR ') }} <> 0)
        {{ 'AND piece = 0' if not plan.transactions }} AS lacks_weight
    {% else %}
    false AS lacks_weight
    {% endif %}
FROM policy_entries
{% if plan.claim_values %}
UNION ALL BY NAME
SELECT 1::TINYINT AS source, *, without_weight AS lacks_weight,
    {% if plan.folds %}
    (1 + hash(key) % {{ plan.folds }})::TINYINT AS fold
    {% else %}
    0::TINYINT AS fold
    {% endif %}
FROM claim_entries
{% endif %}

-- name: group_entries
-- The one pass that sums the rows.
CREATE TEMPORARY TABLE groups AS
SELECT source, status, lacks_weight, fold, year, {{ factors }},
    {% if plan.is_projected %}
    is_usable,
    {% endif %}
    count(*) FILTER (is_row) AS rows,
    {% for key in plan.sums %}
    coalesce(sum({{ key }}), 0) AS {{ key }},
    {% endfor %}
FROM entries
GROUP BY ALL

-- name: set_aside_weightless_cells
-- Claims on a row without exposure stay in their cell, unless the whole cell has none.
-- Among transactions, a cell goes if they take back more than was there, or leave claims without exposure.
CREATE TEMPORARY TABLE weightless_cells AS
SELECT {{ factors }}
FROM groups
SEMI JOIN (FROM groups WHERE {{ goes_with_cell }}) USING ({{ factors }})
WHERE status = {{ Status.KEPT }}
GROUP BY ALL
{% if not plan.weight %}
HAVING false;
{% elif plan.transactions %}
HAVING sum({{ plan.weight }}) < 0
    {% for key in plan.claim_measures %}
    OR (sum({{ plan.weight }}) = 0 AND sum({{ key }}) <> 0)
    {% endfor %};
{% else %}
HAVING sum({{ plan.weight }}) = 0;
{% endif %}

UPDATE groups SET status = {{ Status.SET_ASIDE }}
FROM weightless_cells AS cell
WHERE {{ goes_with_cell }} AND status = {{ Status.KEPT }}
    {% for factor in plan.factors %}
    AND groups.{{ factor }} = cell.{{ factor }}
    {% endfor %}

-- name: by_status
-- The sums by what became of the rows.
SELECT source, status,
    sum(rows)::BIGINT AS rows,
    coalesce(sum(rows) FILTER (lacks_weight), 0)::BIGINT AS rows_lacking_weight,
    {% for key in plan.sums %}
    sum({{ key }}) AS {{ key }},
    {% endfor %}
FROM groups
GROUP BY ALL
ORDER BY ALL

-- name: cells
-- The rows that count, by levels, year and fold; with `of_history`, those of the years before the experience.
-- `rows` counts only those of the policies.
SELECT {{ factors }}, year, {{ 'fold,' if not of_history }}
    coalesce(sum(rows) FILTER (source = 0), 0)::BIGINT AS rows,
    {% for key in plan.sums %}
    sum({{ key }})::DOUBLE AS {{ key }},
    {% endfor %}
FROM groups
{% if of_history %}
WHERE status = {{ Status.OUTSIDE }} AND is_usable
    AND year >= {{ plan.first_year_of_history }} AND year < {{ plan.first_year }}
{% else %}
WHERE status = {{ Status.KEPT }}
{% endif %}
GROUP BY ALL
ORDER BY ALL

-- name: as_read_by_year
-- Each year's sums of the rows that pass the filters, also of those that were set aside.
SELECT {{ 'coalesce(year_as_read, year)' if plan.claim_values else 'year' }} AS year,
    {% for key in plan.measures %}
    sum({{ key }})::DOUBLE AS {{ key }},
    {% endfor %}
FROM entries
WHERE status IN ({{ Status.KEPT }}, {{ Status.SET_ASIDE }})
GROUP BY 1

-- name: counts_by_fold
-- The exposure and the claims of each cell and fold, over all the years. Those without exposure are left out.
SELECT {{ factors }}, coalesce(sum(exposure), 0)::DOUBLE AS exposure, coalesce(sum(claim_count), 0)::DOUBLE AS claim_count
FROM entries
WHERE status = {{ Status.KEPT }}
GROUP BY {{ factors }}, fold
HAVING sum(exposure) > 0
ORDER BY {{ factors }}, fold

-- name: rejected
-- Each row that was set aside, with the reason.
WITH set_aside AS (
    SELECT source, file, line, reason, {{ plan.measures | join(', ') }}
    FROM entries
    WHERE status = {{ Status.SET_ASIDE }}
    UNION ALL
    SELECT source, file, line, {{ weightless_reason | literal }}, {{ plan.measures | join(', ') }}
    FROM entries SEMI JOIN weightless_cells USING ({{ factors }})
    WHERE {{ goes_with_cell }} AND status = {{ Status.KEPT }}
)
SELECT ['policies', 'claims'][source + 1] AS "table", {{ macros.file_path() }} AS file, line, min(reason) AS reason,
    {% for key in plan.measures %}
    sum({{ key }})::DOUBLE AS {{ key }},
    {% endfor %}
FROM set_aside
WHERE {{ any_set_aside | literal }}  -- Saves the pass over the rows.
GROUP BY source, set_aside.file, line
ORDER BY source, set_aside.file, line

-- name: last_spoilt_year
-- The last year before the experience in which over `share` of the claims are unreadable, or have no policy.
SELECT max(year) AS year
FROM (
    SELECT claim.year
    FROM claims.rows AS claim JOIN claim_entries AS entry USING (file, line)
    WHERE claim.status IS NULL AND entry.is_row AND claim.year < {{ plan.first_year }}
    GROUP BY claim.year
    HAVING avg(entry.is_lost::INTEGER) > {{ share }}
)
