-- The proposed prices against today's, on claims that the tariff had not seen.
{% from 'rate/macros.sql' import at_least %}
{# Stands for a policy without a key: its file and its line, in one number. #}
{% macro row_id(file, line) %}CASE WHEN key IS NULL THEN ({{ file }}::BIGINT << 40) + {{ line }} END{% endmacro %}

-- name: store_held_out
-- Write each policy's claims in the latest year, and what a tariff that had not seen them would have charged.
COPY (
    SELECT {{ 'key' if plan.keyed else 'NULL::VARCHAR AS key' }}, {{ row_id('file', 'line') }} AS row_id,
        kahan_sum(coalesce({{ weight }}, 0)::DOUBLE * rate) AS charged,
        kahan_sum((coalesce({{ claims }}, 0){{ ' - coalesce(above_cap, 0)' if capped }})::DOUBLE)
            * {{ adjustment | literal }} AS claims
    FROM entries JOIN held_out_rates USING ({{ plan.factors | join(', ') }}, fold)
    WHERE status = {{ Status.KEPT }} AND year = {{ year }}
    GROUP BY ALL
) TO {{ path | literal }} (FORMAT parquet)

-- name: sum_by_prices
-- The policies, summed where both of their prices agree to about 1%. `old` is the column of today's price.
WITH held_out AS (
    SELECT key, row_id, sum(charged) AS charged, sum(claims) AS claims
    FROM read_parquet({{ paths | literal }})
    GROUP BY ALL
), today AS (
    SELECT *, {{ row_id('place[2]', 'place[3]') }} AS row_id FROM policy_changes
), policies AS (
    SELECT weight, claims, {{ old }} AS old,
        {{ at_least('charged + %s * weight' % (expense | literal), '%s * weight' % (minimum | literal)) }} AS new
    FROM today
    JOIN held_out ON today.key IS NOT DISTINCT FROM held_out.key AND held_out.row_id IS NOT DISTINCT FROM today.row_id
    WHERE weight > 0 AND new > 0 AND old > 0
)
SELECT
    count(*)::DOUBLE AS rows,
    kahan_sum(weight) AS weight,
    kahan_sum(claims) AS claims,
    kahan_sum(new) AS new,
    kahan_sum(old) AS old,
    kahan_sum(claims * claims) AS claims_squared,
    kahan_sum(weight * claims) AS weight_by_claims,
    kahan_sum(weight * weight) AS weight_squared
FROM policies
GROUP BY round(100 * ln(policies.new / policies.old)), round(100 * ln(policies.old / policies.weight))
ORDER BY round(100 * ln(min(policies.new / policies.old))), round(100 * ln(min(policies.old / policies.weight)))
