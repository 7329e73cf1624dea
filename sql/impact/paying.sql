-- A policy without premium has nothing to be compared with, and would lower its cell's average.
{% from 'impact/paid.sql' import paid %}
SELECT cell, kahan_sum(weight) AS weight, kahan_sum(paid) AS paid
FROM (
    SELECT cell, {{ weight }} AS weight, {{ paid(premium) }} AS paid
    FROM latest
    QUALIFY CASE WHEN key IS NULL THEN paid <> 0 ELSE sum(paid) OVER (PARTITION BY key) > 1e-6 END)
GROUP BY cell
