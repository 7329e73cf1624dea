-- How the claims of each year of loss became known. A date's `evaluation` is the year of the next anniversary of the
-- valuation date, so that every diagonal is a whole year after the one before.
{% macro day_of_year(day) %}(month({{ day }}) * 100 + day({{ day }})){% endmacro %}
{% macro evaluation(day) -%}
    (year({{ day }}) + ({{ day_of_year(day) }} > {{ anniversary }})::INTEGER)
{%- endmacro %}
{# A row without a claim number is a claim of its own. #}
{% set claim %}
    {{ 'CASE WHEN claim_id IS NOT NULL THEN hash(claim_id, key) ELSE hash(file, line) END' if plan.claims_merged
        else 'hash(file, line)' }}
{% endset %}

-- name: movements
-- What each evaluation added to the counts and amounts of a year of loss, in the stored `rows`. `in_first_part` marks
-- the losses up to the anniversary. With `only_insured`, claims count only if they have a policy in the review.
-- With `part_months`, years of loss end on the anniversary too, and are cut into a `part` of so many months: 0 is the last.
WITH standing AS (
    -- The row that stands for each claim. One that has moved to another peril, or out of the filter, has its last.
    FROM {{ rows }}
    {% if has_positions %}
    WHERE coalesce(status = {{ Status.SUPERSEDED }}, true)
    QUALIFY row_number() OVER (PARTITION BY {{ claim }} ORDER BY status NULLS FIRST, booked_day DESC, file, line) = 1
    {% else %}
    WHERE status IS NULL
    {% endif %}
), claims AS (
    SELECT {{ claim }} AS claim,
        {% if part_months %}
        {{ evaluation('claim_day') }} AS year, true AS in_first_part,
        (({{ anniversary // 100 }} - month(claim_day) - (day(claim_day) > {{ anniversary % 100 }})::INTEGER + 12) % 12)
            // {{ part_months }} AS part
        {% else %}
        year, {{ '%s <= %d' % (day_of_year('claim_day'), anniversary) if plan.claims_dated else 'true' }} AS in_first_part
        {% endif %}
    FROM standing
    {% if only_insured %}
    SEMI JOIN (FROM claim_entries WHERE is_insured) USING (file, line)
    {% endif %}
    WHERE reason IS NULL AND standing.year BETWEEN {{ plan.first_year_of_history }} AND {{ plan.last_year }}
), bookings AS (
    SELECT {{ claim }} AS claim, {{ evaluation(known_on) }} AS evaluation, {{ amount }} AS amount, 1 AS entries
    FROM {{ rows }}
    WHERE coalesce(status IN ({{ Status.SAME_CLAIM }}, {{ Status.SUPERSEDED }}), true) AND reason IS NULL
    {% if has_positions %}
    UNION ALL  -- A position is taken back when the next one comes.
    SELECT {{ claim }}, {{ evaluation('superseded_on') }}, -{{ amount }}, -1
    FROM {{ rows }}
    WHERE status = {{ Status.SUPERSEDED }} AND reason IS NULL AND isfinite(superseded_on)
    {% endif %}
), positions AS (
    SELECT claim, evaluation, amount AS movement, sum(amount) OVER in_order AS position,
        sum(entries) OVER in_order > 0 AS is_claim, sum(entries) OVER in_order > entries AS was_claim
    FROM (SELECT claim, evaluation, sum(amount) AS amount, sum(entries) AS entries FROM bookings GROUP BY ALL)
    WINDOW in_order AS (PARTITION BY claim ORDER BY evaluation ROWS UNBOUNDED PRECEDING)
)
{% macro capped(position) -%}
    {% if cap %}greatest(least({{ position }}, {{ cap }}), -{{ cap }}){% else %}({{ position }}){% endif %}
{%- endmacro %}
SELECT year::BIGINT AS year, evaluation, in_first_part, {{ 'part,' if part_months }}
    {% if plan.ignore_nil_claims and has_amounts %}
    sum((position <> 0)::INTEGER - (position - movement <> 0)::INTEGER)::DOUBLE AS claim_count,
    {% else %}
    sum(is_claim::INTEGER - was_claim::INTEGER)::DOUBLE AS claim_count,
    {% endif %}
    {% if has_amounts %}
    sum({{ capped('position') }} - {{ capped('position - movement') }})::DOUBLE AS claim_amount,
    sum(movement)::DOUBLE AS uncapped_amount,
    {% endif %}
FROM positions JOIN claims USING (claim)
GROUP BY ALL
ORDER BY ALL

-- name: bookings
-- How many rows of all perils each evaluation has, and the day of the last.
SELECT {{ evaluation(known_on) }} AS evaluation, count(*) AS rows, max({{ known_on }}) AS last_day
FROM stored_claims.rows
WHERE status IS DISTINCT FROM {{ Status.BOOKED_LATER }} AND reason IS NULL AND {{ known_on }} IS NOT NULL
GROUP BY ALL
ORDER BY ALL
