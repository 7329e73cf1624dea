SELECT text, rows, number_with_point(text) AS with_point, number_with_comma(text) AS with_comma,
    coalesce(any_date(text, '%d/%m'), any_date(text, '%m/%d'))::VARCHAR AS as_date
FROM (SELECT {{ key }} AS text, count(*) AS rows FROM sample GROUP BY ALL)
