SELECT
    (SELECT count(*) FROM {{ view }}) AS rows,
    (SELECT count(*) FROM {{ view }}
     WHERE {% for i in range(width) %}(c{{ i }} IS NULL OR c{{ i }} < '!' AND trimmed(c{{ i }}) = ''){{ ' AND ' if not loop.last }}{% endfor %}
    ) AS blank_rows
