-- The premium of cancelled policies. `premium` names the column: the whole book's, or one peril's.
{% set term_days = '(last_day + %d - first_day)' % end_inclusive %}
{% set covered_days = 'greatest(cancelled + 1 - first_day, 0)' %}
{% set cut_short = 'cancelled IS NOT NULL AND %s > 0 AND %s < %s' % (premium, covered_days, term_days) %}
{% set ran_to_end = 'cancelled IS NULL AND %s > 0' % premium %}

-- name: compare_premium
-- What the cancelled policies show, and what they would at the others' daily rate: for their term and for their cover.
SELECT
    sum({{ premium }}) FILTER ({{ cut_short }}) AS shown,
    round(kahan_sum({{ premium }} * (1 - {{ covered_days }} / {{ term_days }})) FILTER ({{ cut_short }}), 6)
        AS unearned,
    sum({{ premium }}) FILTER ({{ ran_to_end }}) / sum({{ term_days }}) FILTER ({{ ran_to_end }}) AS daily_rate,
    daily_rate * sum({{ term_days }}) FILTER ({{ cut_short }}) AS for_whole_term,
    daily_rate * sum({{ covered_days }}) FILTER ({{ cut_short }}) AS for_cover
FROM stored.rows
WHERE status IS NULL AND reason IS NULL

-- name: return_premium
-- Keep only the premium of the days with cover.
UPDATE stored.rows
SET {{ premium }} = {{ premium }} * {{ covered_days }} / {{ term_days }}
WHERE status IS NULL AND reason IS NULL AND {{ cut_short }}
