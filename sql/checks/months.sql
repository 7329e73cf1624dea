-- The claims and the exposure of each month, in which a break in the data would show.
-- A row's `risk` is the sum of its levels' log relativities. These are one-way, which is enough to rank policies.
{% import 'cells/macros.sql' as macros with context %}
{% set has_exposure = 'exposure' in plan.measures %}

-- name: rate_levels
-- Each level gets 20 claims at the average frequency beside its own, so that a thin one stays near the average.
CREATE TEMPORARY VIEW kept_groups AS FROM groups WHERE status = {{ Status.KEPT }};
SET VARIABLE frequency = (SELECT sum(claim_count)::DOUBLE / nullif(sum(exposure), 0) FROM kept_groups);
{% set expected = "greatest(sum(exposure)::DOUBLE * getvariable('frequency'), 0)" %}
{% set log_relativity = 'ln((greatest(sum(claim_count)::DOUBLE, 0) + 20) / (%s + 20))' % expected %}
{% for factor in plan.factors %}
{{ macros.keep_by_level('risk', factor, log_relativity, 'kept_groups') }}
{% endfor %}

-- name: claims
-- The claims that count, and those that would if they had a policy.
SELECT date_trunc('month', claim_day)::DATE AS month,
    coalesce(kahan_sum(claims) FILTER (without_policy), 0) AS without_policy,
    coalesce(kahan_sum(claims) FILTER (NOT without_policy), 0) AS claims,
    coalesce(kahan_sum(claims) FILTER (without_cover), 0) AS without_cover,
    coalesce(kahan_sum(claims * risk) FILTER (NOT without_policy), 0) AS risk,
    coalesce(kahan_sum(claims * risk ** 2) FILTER (NOT without_policy), 0) AS risk_squared
FROM (
    SELECT claim_day, without_policy, without_cover, claim_count::DOUBLE AS claims,
        {{ macros.of_levels('risk') if has_exposure else 0 }} AS risk
    FROM claim_entries
    WHERE (status = {{ Status.KEPT }} OR without_policy) AND claim_day IS NOT NULL
)
GROUP BY month
ORDER BY month

-- name: exposure
-- The exposure between the days `first` and `last`, spread evenly over each piece of cover.
-- Only its course over time is needed, so one in `one_in` of the policies with dates is enough.
-- They are chosen with `<`, since DuckDB would apply `%` only after it has cut every policy into years.
WITH pieces AS (
    SELECT
        {% if plan.dated %}
        piece_start AS start, piece_stop AS stop,
        {% elif plan.has_years %}
        make_date(year, 1, 1) AS start, least(make_date(year + 1, 1, 1), {{ macros.earned_until() }}) AS stop,
        {% else %}
        {{ first | literal }}::DATE AS start, {{ last | literal }}::DATE + 1 AS stop,
        {% endif %}
        sum(exposure)::DOUBLE AS years,
        sum(exposure::DOUBLE * {{ macros.of_levels('risk') }}) AS risk
    FROM {{ 'policy_entries' if plan.dated else 'groups' }}
    WHERE status = {{ Status.KEPT }} {{ 'AND hash(key) < %d::UBIGINT' % (2 ** 64 // one_in) if plan.dated and one_in > 1 }}
    GROUP BY ALL
), months AS (
    SELECT month::DATE AS month, (month + INTERVAL 1 MONTH)::DATE AS next_month
    FROM generate_series({{ first | literal }}::DATE, {{ last | literal }}::DATE, INTERVAL 1 MONTH) AS months(month)
), parts AS (
    SELECT *, (least(stop, next_month) - greatest(start, month)) / (stop - start) AS share
    FROM months JOIN pieces ON start < next_month AND stop > month AND stop > start
)
SELECT month, kahan_sum(years * share) AS exposure, kahan_sum(risk * share) AS risk_of_exposure
FROM parts
GROUP BY month
