-- Whole months end on the day of the month that they began if the end date is the first day without cover.
SELECT
    count(*) FILTER (last_day > first_day AND day(last_day) = day(first_day)) AS exclusive,
    count(*) FILTER (day(last_day + 1) = day(first_day)) AS inclusive
FROM {{ rows }}
