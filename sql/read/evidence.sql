{# The end of a query over `readings`, which has two readings of each text. #}
SELECT
    coalesce(sum(rows) FILTER (first IS NOT NULL AND second IS NULL), 0) AS for_first,
    coalesce(sum(rows) FILTER (first IS NULL AND second IS NOT NULL), 0) AS for_second,
    sum(rows) FILTER (first <> second) AS both_ways,
    min(line) FILTER (first <> second) AS line,
    arg_min(text, line) FILTER (first <> second) AS example
FROM readings
