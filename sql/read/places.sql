-- For each value, the rows that have a place, and their sums of whole millionths of a degree.
-- `off` says that some coordinates are no place on earth.
SELECT
    value,
    count(*) AS rows,
    sum((x * 1e6)::HUGEINT)::DOUBLE AS x,
    sum((y * 1e6)::HUGEINT)::DOUBLE AS y,
    bool_or(abs(x) > 360 OR abs(y) > 90) AS off
FROM ({% include 'read/passing.sql' %})
WHERE abs(x) < 1e18 AND abs(y) < 1e18
    AND (x <> 0 OR y <> 0)  -- Geocoders write 0, 0 for a place that they do not know.
GROUP BY value
ORDER BY value
