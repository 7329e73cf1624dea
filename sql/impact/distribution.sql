-- The policies by the size of their change, as it is and net of the overall change.
{% macro band(change) %}({% for edge in edges %}(round({{ change }}, 12) >= {{ edge | literal }})::INTEGER{{ ' + ' if not loop.last }}{% endfor %}){% endmacro %}
SELECT {{ band('ratio - 1') }} AS band, {{ band('ratio / %s - 1' % (overall | literal)) }} AS net_band,
    count(*) AS policies, kahan_sum(weight) AS weight, min(ratio) - 1 AS lowest, max(ratio) - 1 AS highest
FROM (SELECT weight, CASE WHEN {{ old }} > 0 THEN proposed / {{ old }} END AS ratio FROM policy_changes WHERE weight > 0)
GROUP BY ALL
ORDER BY ALL
