{# The distinct texts of a staged column, and look-ups of them. #}
{% import 'read/columns.sql' as read %}

-- name: count_values
-- Each value with its number of rows. One value more than `most` shows that there are too many.
SELECT {{ read.value(column) }} AS value, rows
FROM (
    SELECT {{ column.slot }}, count(*) AS rows
    FROM {{ view }}
    WHERE ragged IS NULL
        {% if condition %}
        AND {{ condition.slot }}
        {% endif %}
        {% if last_line %}
        AND line <= {{ last_line }}
        {% endif %}
    GROUP BY ALL
    LIMIT {{ most + 1 }})

-- name: create_enum
-- A type whose codes are the positions of the texts.
CREATE TYPE {{ type }} AS ENUM (SELECT unnest({{ texts | literal }}))
