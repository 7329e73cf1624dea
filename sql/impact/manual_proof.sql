-- The premiums of the table `latest`, against what the manual charges in `manual_rates`.

-- name: judge_policies
-- Make the table `proof`, with a row for each term of a policy that pays a premium.
{% macro is_near(amount) -%}
    (false
    {% for level in levels %}
        OR abs(premium * {{ level | literal }} - ({{ amount }})) <= slack
    {% endfor %}
    )
{%- endmacro %}
{% macro outnumbers(way) -%}
    count(*) FILTER ({{ way }}) OVER () > greatest(count(*) FILTER (is_pro_rata) OVER (), count(*) OVER () / 2)
{%- endmacro %}
CREATE TABLE proof AS
WITH policies AS (
    SELECT key, date_trunc('month', priced_on)::DATE AS month,
        min((file, line)) AS place,
        arg_min(cell, (rate IS NOT NULL, file, line)) AS cell,
        kahan_sum(exposure * share) AS exposure,
        kahan_sum(current_premium) AS premium,
        CASE WHEN count(rate) = count(*) THEN kahan_sum(latest.exposure * rate) END AS manual
    FROM latest JOIN manual_rates USING (cell)
    WHERE source = 0
    GROUP BY key, priced_on, CASE WHEN key IS NULL THEN (file, line) END
), with_slack AS (
    SELECT *,
        premium / manual AS ratio,
        {{ tolerance | literal }} * manual + {{ slack_of_fee | literal }} * exposure
        + CASE WHEN bool_and(premium = round(premium)) OVER () THEN 0.5 ELSE 0.005 END
        + least(0.5 * exposure, 0.01 * manual)  -- A year's premium may have been rounded before it was earned.
        + manual / exposure * CASE
            WHEN bool_and(abs(exposure - round(exposure, 1)) < 1e-9) OVER () THEN 0  -- Such as whole and half years.
            WHEN bool_and(abs(exposure - round(exposure, 2)) < 1e-9) OVER () THEN 0.005
            WHEN bool_and(abs(exposure - round(exposure, 3)) < 1e-9) OVER () THEN 0.0005
            ELSE 0
        END AS slack
    FROM policies
    WHERE premium > 1e-6 AND exposure > 1e-9
), judged AS (
    SELECT *,
        {{ is_near('manual') }} AS is_pro_rata,
        {{ is_near('manual + %s * greatest(1 - exposure, 0)' % (whole_fee | literal)) }} AS has_whole_fee,
        {{ 'false' if is_dated else is_near('manual / exposure') }} AS is_whole_year,
        abs(premium - manual * median(ratio) OVER (PARTITION BY month)) <= slack AS is_typical
    FROM with_slack
)
-- A way of charging for a part of a year counts only where it is the book's, and so not by chance.
SELECT key, month, place, cell, exposure, premium, manual, ratio,
    CASE
        WHEN manual IS NULL THEN 'unrated'
        WHEN CASE WHEN {{ outnumbers('has_whole_fee') }} THEN has_whole_fee ELSE is_pro_rata END THEN 'reproduced'
        WHEN is_whole_year AND {{ outnumbers('is_whole_year') }} THEN 'whole year'
        WHEN is_typical
            AND count(*) FILTER (is_typical) OVER (PARTITION BY month)
                >= greatest(count(*) OVER (PARTITION BY month) / 2, {{ fewest }})
            THEN 'other level'
        ELSE 'missed'
    END AS outcome
FROM judged

-- name: by_cell
-- The policies of each outcome in each cell.
SELECT cell, outcome, count(*) AS policies, kahan_sum(premium) AS premium, kahan_sum(manual) AS manual,
    kahan_sum(abs(premium - coalesce(manual, 0))) AS distance
FROM proof
GROUP BY ALL
ORDER BY ALL

-- name: by_period
-- Stretches of months of start in which the premiums typically differ from the manual by the same share.
WITH months AS (
    SELECT month, abs(median(ratio) - lag(median(ratio)) OVER (ORDER BY month)) > {{ tolerance | literal }} AS is_step
    FROM proof
    GROUP BY month
), periods AS (
    SELECT month, count(*) FILTER (is_step) OVER (ORDER BY month) AS period FROM months
)
SELECT min(proof.month) AS first_month, max(proof.month) AS last_month, count(*) AS policies,
    avg((outcome = 'reproduced')::INTEGER) AS reproduced_share, median(ratio) - 1 AS typical_difference
FROM proof JOIN periods ON proof.month IS NOT DISTINCT FROM periods.month
GROUP BY period
ORDER BY period

-- name: misses
-- Those of each outcome that differ by most money.
SELECT outcome, key, {{ files | literal }}[place[1] + 1] AS file, place[2] AS line, exposure, premium, manual,
    ratio - 1 AS difference
FROM proof
WHERE outcome <> 'reproduced'
QUALIFY row_number() OVER (PARTITION BY outcome ORDER BY abs(premium - coalesce(manual, 0)) DESC, place) <= {{ most }}
ORDER BY outcome, abs(premium - coalesce(manual, 0)) DESC, place
