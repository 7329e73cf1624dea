DESCRIBE FROM {% if parquet %}read_parquet({{ parquet | literal }}, hive_partitioning = false){% else %}{{ table | map('name') | join('.') }}{% endif %}
