-- Most files have no row that could be a total. This shows it without reading their numbers.
{% import 'read/columns.sql' as read %}
SELECT line FROM {{ file.view }}
WHERE ragged IS NULL {{ 'AND line <= %d' % last_line if last_line }}
    AND (regexp_matches(margin, {{ word | literal }})
    {% for column in file.labels %}
        OR regexp_matches(coalesce({{ read.text(column) }}, ''), {{ (word ~ '|^[\\s\\pZ]*$') | literal }})
    {% endfor %})
LIMIT 1
