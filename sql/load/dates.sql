-- What the dates of the policies show.

-- name: view_all_files
-- The typed rows of all the files, without storing them.
CREATE VIEW all_rows AS
{% for file in files %}
{% set number = loop.index0 %}
({% include 'load/rows.sql' %}) {{ 'UNION ALL' if not loop.last }}
{% endfor %}

-- name: kind_of_years
-- What the first rows of a staged file have in a `column` of years: fiscal years, parts of years, or dates.
{% import 'read/columns.sql' as read %}
SELECT bool_and(is_fiscal_year(text)) AS are_fiscal,
    bool_or(year_of_period(text) IS NOT NULL AND NOT is_fiscal_year(text)) AS are_parts,
    bool_or(day IS NOT NULL AND length(text) > 7) AS are_dates
FROM (SELECT trimmed({{ read.text(column) }}) AS text, {{ read.date(column) }} AS day FROM {{ view }} LIMIT 1000)
WHERE regexp_matches(text, '\d{4}')

-- name: count_whole_months
-- How many terms are whole months if the end date is the first day without cover, and how many if it is the last with.
SELECT
    count(*) FILTER (last_day > first_day AND day(last_day) = day(first_day)) AS if_exclusive,
    count(*) FILTER (day(last_day + 1) = day(first_day)) AS if_inclusive
FROM {{ rows }}

-- name: latest_year
-- The last year with cover, and the last in which cover starts. A mistyped year in the future does not count.
WITH years AS (
    {% if dated %}
    SELECT year(greatest(first_day, last_day - {{ 0 if end_inclusive else 1 }})) AS year,
        year(first_day) AS start_year
    {% else %}
    SELECT year, year AS start_year
    {% endif %}
    FROM all_rows
    WHERE status IS NULL AND reason IS NULL
)
SELECT
    coalesce(max(year) FILTER (year <= year(current_date)), max(year)) AS with_cover,
    max(start_year) FILTER (start_year <= year(current_date)) AS with_new_cover
FROM years
