SELECT text, rows, number_with_point(text) AS with_point, number_with_comma(text) AS with_comma,
    {% for name, pattern in {'day_first': '%d/%m', 'month_first': '%m/%d'}.items() %}
    CASE WHEN dated THEN any_date(text, '{{ pattern }}')::TIMESTAMP END AS {{ name }},
    {% endfor %}
FROM (SELECT {{ key }} AS text, count(*) AS rows FROM sample GROUP BY ALL)
-- Reading dates is slow, so a column's first values decide whether to try.
CROSS JOIN (
    SELECT coalesce(avg((coalesce(any_date(text, '%d/%m'), any_date(text, '%m/%d')) IS NOT NULL)::INTEGER) > 0.5, false) AS dated
    FROM (SELECT {{ key }} AS text FROM sample WHERE length({{ key }}) > 4 LIMIT 200))
