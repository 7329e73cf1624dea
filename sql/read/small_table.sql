{# A table of a few hundred cells, such as a triangle, whose layout Python works out. #}

-- name: rows
SELECT * EXCLUDE (margin) FROM {{ view }} ORDER BY line LIMIT {{ most }}

-- name: readings
-- Each text as a number with either decimal mark, and as a date in either order.
SELECT
    text,
    number_with_point(text) AS point,
    number_with_comma(text) AS comma,
    {% for order, day_and_month in [('day_first', '%d/%m'), ('month_first', '%m/%d')] %}
    coalesce(
        {% if pattern %}
        try_strptime(text, {{ pattern | literal }})::DATE,
        {% endif %}
        any_date(text, {{ day_and_month | literal }})
    ) AS {{ order }},
    {% endfor %}
FROM unnest({{ texts | literal }}::VARCHAR[]) AS texts(text)
