-- Sorted, so that a row's number means the same in whatever order the database sent it.
COPY (
    SELECT * {% if casts %}REPLACE ({% for column, type in casts.items() %}{{ column | name }}::{{ type }} AS {{ column | name }}{{ ', ' if not loop.last }}{% endfor %}){% endif %}

    FROM {% include 'read/typed_source.sql' %}

    ORDER BY ALL
) TO {{ path | literal }} (FORMAT parquet)
