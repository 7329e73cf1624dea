{% if parquet %}read_parquet({{ parquet | literal }}, hive_partitioning = false, union_by_name = {{ (parquet | length > 1) | literal }}){% else %}{{ table | map('name') | join('.') }}{% endif %}
