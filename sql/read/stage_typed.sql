CREATE VIEW {{ view }} AS
SELECT
    {{ 'file_row_number + 1' if parquet else 'row_number() OVER ()' }} AS line,
    NULL::VARCHAR AS ragged,
    {% for column in columns %}{{ column | name }} AS c{{ loop.index0 }}, {% endfor %}

FROM {% if parquet %}read_parquet({{ parquet | literal }}, hive_partitioning = false){% else %}{{ table | map('name') | join('.') }}{% endif %}
