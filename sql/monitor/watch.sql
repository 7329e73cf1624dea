-- The exposure and the claims from the day `since` up to the valuation date, by cell and period.
{% import 'cells/macros.sql' as macros with context %}
{% set factors = plan.factors | join(', ') %}

-- name: sum_periods
-- `periods` are (number, first day, first day after). What has no day of its own is spread evenly: over its piece of
-- cover, or over its year up to the extract's date.
{% set whole_year = 'make_date(year, 1, 1), least(make_date(year + 1, 1, 1), %s::DATE)' % (plan.claims_until | literal) %}
{% set of_policy = 'piece_start, piece_stop' if plan.dated else whole_year %}
{% set of_claim = 'claim_day, claim_day + 1' if plan.claims_dated else whole_year %}
{% set count = 'claim_count' if 'claim_count' in plan.measures else '(claim_amount <> 0)::INTEGER' %}
{% set amount = ('claim_amount - above_cap' if plan.capped else 'claim_amount') if 'claim_amount' in plan.measures else 0 %}
{% set claims = [count, amount, 'above_cap' if plan.capped else 0] | join(', ') %}
WITH periods(period, period_start, period_stop) AS (
    VALUES {% for period in periods %}({{ loop.index0 }}, {{ period[0] | literal }}::DATE, {{ period[1] | literal }}::DATE){{ ',' if not loop.last }}{% endfor +%}
), spans(status, {{ factors }}, start, stop, exposure, claim_count, claim_amount, above_cap) AS (
    SELECT status, {{ factors }}, {{ of_policy }}, exposure, {{ '0, 0, 0' if plan.claim_values else claims }}
    FROM policy_entries
    WHERE status IN ({{ Status.KEPT }}, {{ Status.SET_ASIDE }})
    {% if plan.claim_values %}
    UNION ALL
    SELECT status, {{ factors }}, {{ of_claim }}, 0, {{ claims }}
    FROM (SELECT * REPLACE (year_as_read AS year) FROM claim_entries)
    WHERE status IN ({{ Status.KEPT }}, {{ Status.SET_ASIDE }})
    {% endif %}
), parts AS (
    SELECT *, (least(stop, period_stop) - greatest(start, period_start)) / (stop - start) AS share,
        CASE WHEN claim_count > 0 THEN claim_count::DOUBLE ELSE 1 END AS claims
    FROM spans JOIN periods ON start < period_stop AND stop > period_start AND stop > start
)
SELECT status = {{ Status.KEPT }} AS is_kept, period AS period_number, {{ factors }},
    kahan_sum(exposure::DOUBLE * share) AS exposure,
    kahan_sum(claim_count::DOUBLE * share) AS claim_count,
    kahan_sum(claim_amount::DOUBLE * share) AS claim_amount,
    kahan_sum(claim_amount::DOUBLE ** 2 / claims * share) AS squares,
    kahan_sum(above_cap::DOUBLE * share) AS above_cap,
    kahan_sum((claim_amount::DOUBLE + above_cap::DOUBLE) ** 2 / claims * share) AS uncapped_squares
FROM parts
GROUP BY ALL
ORDER BY ALL

-- name: last_days
-- Of the days in a column of a `table`: the last up to the valuation date, and the longest gap of the years before.
-- `end_of_run` is the last before any later gap of over a month, so that a mistyped date does not count.
WITH days AS (
    SELECT day, day - lag(day) OVER (ORDER BY day) AS gap, lead(day) OVER (ORDER BY day) AS next_day
    FROM (
        SELECT DISTINCT {{ column }} AS day FROM {{ table }}.rows
        WHERE reason IS NULL {{ 'AND %s <> 0' % plan.claim_measures[0] if with_claims }}
    )
)
SELECT max(day) FILTER (day < {{ macros.earned_until() }}) AS last_day,
    max(gap) FILTER (day BETWEEN {{ macros.earned_until() }} - 3 * 365 AND {{ macros.earned_until() }}) AS longest_gap,
    min(day) FILTER (coalesce(next_day >= {{ macros.earned_until() }} AND next_day - day > 31, true)) AS end_of_run
FROM days

-- name: charged
-- What the rows that were priced since a day pay for their earned days, and what the tariff gives for them.
SELECT count(DISTINCT (file, line)) AS rows,
    count(DISTINCT (file, line)) FILTER (abs(premium::DOUBLE / on_level_premium::DOUBLE - 1) <= {{ tolerance }})
        AS rows_as_rated,
    sum(premium)::DOUBLE AS charged,
    sum(on_level_premium)::DOUBLE AS rated
FROM policy_entries
WHERE status = {{ Status.KEPT }} AND premium <> 0 AND on_level_premium > 0
    AND {{ 'priced_on' if plan.dated else 'make_date(year, 1, 1)' }} >= {{ since | literal }}::DATE
