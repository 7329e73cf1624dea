-- The premium of cancelled policies. `premium` names the column: the whole book's, or one peril's.
{% set term_days = '(last_day + %d - first_day)' % end_inclusive %}
{% set covered_days = 'greatest(cancelled + 1 - first_day, 0)' %}
{% set cut_short = 'cancelled IS NOT NULL AND %s > 0 AND %s < %s' % (premium, covered_days, term_days) %}
{% set ran_to_end = 'cancelled IS NULL AND %s > 0' % premium %}

-- name: compare_premium
-- What the cancelled policies show, and what they would at the others' daily rate: for their term and for their cover.
-- `slope` is 1 if their premium is in proportion to their days of cover, and 0 if it has nothing to do with them.
SELECT
    sum({{ premium }}) FILTER ({{ cut_short }}) AS shown,
    round(kahan_sum({{ premium }} * (1 - {{ covered_days }} / {{ term_days }})) FILTER ({{ cut_short }}), 6)
        AS unearned,
    sum({{ premium }}) FILTER ({{ ran_to_end }}) / sum({{ term_days }}) FILTER ({{ ran_to_end }}) AS daily_rate,
    daily_rate * sum({{ term_days }}) FILTER ({{ cut_short }}) AS for_whole_term,
    daily_rate * sum({{ covered_days }}) FILTER ({{ cut_short }}) AS for_cover,
    regr_slope(log_premium, log_share) AS slope,
    CASE WHEN count(log_share) >= 10 AND var_pop(log_share) > 1e-6 THEN sqrt(
        abs(var_pop(log_premium) / var_pop(log_share) - slope ** 2) / (count(log_share) - 2)
    ) END AS error_of_slope
FROM (
    SELECT *,
        CASE WHEN {{ cut_short }} AND {{ covered_days }} > 0 THEN ln({{ covered_days }} / {{ term_days }}) END AS log_share,
        CASE WHEN log_share IS NOT NULL THEN ln({{ premium }} / {{ term_days }}) END AS log_premium
    FROM stored.rows
    WHERE status IS NULL AND reason IS NULL
)

-- name: return_premium
-- Keep only the premium of the days with cover.
UPDATE stored.rows
SET {{ premium }} = {{ premium }} * {{ covered_days }} / {{ term_days }}
WHERE status IS NULL AND reason IS NULL AND {{ cut_short }}
