-- The policies of the latest year, priced one by one. `weight` names the column that a rate is multiplied by.
-- `premium` names the column of what a row pays at today's rates.

-- name: number_policy_kinds
-- A minimum rate is on the sum of a policy's covers, whose rows fall in different cells. So such policies get a number,
-- which two share only if their rows are in the same cells in the same proportions. Whole policies have 0.
CREATE OR REPLACE TABLE cover_shares AS
WITH parts AS (
    SELECT first_row_of_policy, row({{ plan.factors | join(', ') }}) AS cell,
        sum(exposure)::DOUBLE AS years,
        round(years / nullif(max(abs(years)) OVER (PARTITION BY first_row_of_policy), 0), 9) AS proportion
    FROM entries JOIN cover_shares USING (file, line, piece, year)
    WHERE status = {{ Status.KEPT }} AND year = {{ year }}
        AND first_row_of_policy IN (
            SELECT first_row_of_policy FROM cover_shares WHERE share = 0 AND row_years <> 0 AND year = {{ year }}
        )
    GROUP BY first_row_of_policy, cell
), kinds AS (
    SELECT first_row_of_policy, dense_rank() OVER (ORDER BY list_sort(list((cell, proportion)))) AS kind
    FROM parts
    GROUP BY first_row_of_policy
)
SELECT cover_shares.*, coalesce(kind, 0) AS policy_kind FROM cover_shares LEFT JOIN kinds USING (first_row_of_policy)

-- name: sum_to_cells
-- Make the table `latest`, of the year's entries with the number of each one's cell, and give the cells.
{% set entries = '(FROM entries JOIN cover_shares USING (file, line, piece, year))' if plan.splits_policies else 'entries' %}
{% set factors = plan.factors | join(', ') %}
CREATE TABLE latest_cells AS
SELECT row_number() OVER (ORDER BY {{ factors }}) - 1 AS cell, *
FROM (
    SELECT {{ factors }},
        {% for key in measures %}
        coalesce(sum({{ key }}), 0)::DOUBLE AS {{ key }},
        {% endfor %}
    FROM {{ entries }}
    WHERE status = {{ Status.KEPT }} AND year = {{ year }}
    GROUP BY ALL
);

CREATE TABLE latest AS
SELECT cell, source, file, line, {{ 'key' if plan.keyed else 'NULL::VARCHAR' }} AS key,
    {{ 'priced_on' if plan.dated else 'NULL::DATE' }} AS priced_on,
    {% for key in measures %}
    coalesce(entry.{{ key }}, 0)::DOUBLE AS {{ key }},
    {% endfor %}
FROM {{ entries }} AS entry
JOIN latest_cells ON
    {% for factor in plan.factors %}
    entry.{{ factor }} IS NOT DISTINCT FROM latest_cells.{{ factor }} {{ 'AND' if not loop.last }}
    {% endfor %}
WHERE status = {{ Status.KEPT }} AND year = {{ year }};

FROM latest_cells ORDER BY cell

-- name: premium_by_cell
-- Each cell's weight and premium. A policy without premium is left out, since it would lower its cell's average.
SELECT cell, kahan_sum(weight) AS weight, kahan_sum(paid) AS paid
FROM (
    SELECT cell, {{ weight }} AS weight, {{ premium }} AS paid
    FROM latest
    QUALIFY CASE WHEN key IS NULL THEN paid <> 0 ELSE sum(paid) OVER (PARTITION BY key) > 1e-6 END
)
GROUP BY cell

-- name: price_policies
-- Make the table of what each policy pays. Rows with one key are one policy. An unknown rate leaves its price unknown.
CREATE OR REPLACE TABLE policy_changes AS
SELECT key,
    min((source, file, line)) AS place,
    kahan_sum({{ weight }} * share) AS weight,
    {{ 'kahan_sum(%s)' % premium if premium else 'NULL::DOUBLE' }} AS current_premium,
    CASE WHEN count(old) = count(*) THEN kahan_sum({{ weight }} * old) END AS previous_tariff,
    CASE WHEN count(new) = count(*) THEN kahan_sum({{ weight }} * new) END AS proposed
FROM latest JOIN cell_rates USING (cell)
WHERE in_scope
GROUP BY key, CASE WHEN key IS NULL THEN (source, file, line) END

-- name: count_by_change
-- The policies by the size of their change from the column `old`, as it is and net of the overall change.
{% macro band(change) %}
    {% for edge in edges %}
    (round({{ change }}, 12) >= {{ edge | literal }})::INTEGER {{ '+' if not loop.last }}
    {% endfor %}
{% endmacro %}
SELECT
    ({{ band('ratio - 1') }}) AS band,
    ({{ band('ratio / %s - 1' % (overall_ratio | literal)) }}) AS net_band,
    count(*) AS policies,
    kahan_sum(weight) AS weight,
    min(ratio) - 1 AS lowest,
    max(ratio) - 1 AS highest
FROM (
    SELECT weight, CASE WHEN {{ old }} > 0 THEN proposed / {{ old }} END AS ratio
    FROM policy_changes
    WHERE weight > 0
)
GROUP BY ALL
ORDER BY ALL
