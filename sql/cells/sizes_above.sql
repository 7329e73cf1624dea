SELECT threshold, coalesce(kahan_sum(claims), 0) AS claims_above, coalesce(kahan_sum(claims * size), 0) AS cost_above
FROM unnest({{ thresholds | literal }}) AS t(threshold)
LEFT JOIN sizes ON size > threshold
GROUP BY threshold
ORDER BY threshold
