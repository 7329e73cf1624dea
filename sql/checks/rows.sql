-- Checks that name rows. Each statement has the name of its check, and lists the rows at fault as `faulty`.
-- `source` is 0 for a row of the policies, and 1 for one of the claims.
{% import 'cells/macros.sql' as macros with context %}
{# How many rows are at fault, and the first few. With `amount`, also the sum of that column. #}
{% macro count_and_examples(amount='NULL') %}
SELECT count(*) OVER () AS rows, sum(abs({{ amount }})) OVER ()::DOUBLE AS amount,
    {{ macros.file_path() }} AS path, line, detail
FROM faulty
ORDER BY source, file, line
LIMIT 10
{% endmacro %}

-- name: repeated_keys
-- Rows whose key another row has in the same year or, with dates, on the same day. With perils, for the same cover.
WITH kept AS (
    FROM policy_entries WHERE status = {{ Status.KEPT }} AND key IS NOT NULL {{ 'AND piece = 0' if not plan.transactions }}
), repeated AS (
    SELECT *, {{ 'unnest(covers)' if plan.peril_prefixes else 0 }} AS peril
    FROM kept SEMI JOIN (SELECT key, year FROM kept GROUP BY ALL HAVING count(*) > 1) USING (key, year)
), faulty AS (
    SELECT DISTINCT 0 AS source, file, line, 'key ' || key AS detail
    FROM repeated
    WHERE peril IS NOT NULL
    {% if plan.is_dated_ledger %}
    -- Movements repeat their key, but should not add up to more than the year and a day.
    QUALIFY sum(exposure) OVER (PARTITION BY key, year, peril{{ ', risk' if plan.names_risk }}) > 1.003
    {% elif plan.transactions %}
        AND false  -- Movements without dates cannot be told from repeats.
    {% elif plan.dated %}
    QUALIFY piece_start < max(piece_stop) OVER (
        PARTITION BY key, year, peril ORDER BY piece_start, file, line ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
    {% else %}
    QUALIFY row_number() OVER (PARTITION BY key, year, peril ORDER BY file, line) > 1
    {% if 'exposure' in plan.measures and (plan.has_parts_of_years or not plan.claim_values) %}
        -- Rows that fit into one year are its quarters or, with their own claims, the parts of a changed policy.
        AND sum(exposure) OVER (PARTITION BY key, year, peril) > 1.003
    {% endif %}
    {% endif %}
)
{{ count_and_examples() }}

-- name: claims_without_policy
WITH faulty AS (
    SELECT 1 AS source, file, line, reason AS detail FROM claim_entries WHERE without_policy
)
{{ count_and_examples() }}

-- name: claims_without_exposure
WITH faulty AS (
    SELECT source, file, line, 'no {{ plan.weight }}' AS detail
    FROM entries ANTI JOIN weightless_cells USING ({{ plan.factors | join(', ') }})
    WHERE lacks_weight AND status = {{ Status.KEPT }}
)
{{ count_and_examples() }}

-- name: amounts_without_counts
WITH faulty AS MATERIALIZED (
    SELECT 0 AS source, file, line, claim_amount, 'amount ' || claim_amount::DOUBLE AS detail
    FROM policy_entries
    WHERE claim_amount <> 0 AND claim_count = 0 AND is_row AND status = {{ Status.KEPT }}
)
{{ count_and_examples('claim_amount') }}
