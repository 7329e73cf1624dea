-- A mistyped year in the future does not become the year of the review.
WITH years AS (
    SELECT {{ 'year(greatest(first_day, last_day - %d))' % (not inclusive) if dated else 'year' }} AS year
    FROM all_rows
    WHERE status IS NULL AND reason IS NULL
)
SELECT coalesce(max(year) FILTER (year <= year(current_date)), max(year)) AS year FROM years
