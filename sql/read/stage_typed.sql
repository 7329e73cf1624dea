CREATE VIEW {{ view }} AS
SELECT
    {{ 'file_row_number + 1' if parquet else 'row_number() OVER ()' }} AS line,
    NULL::VARCHAR AS ragged,
    {% for column in columns %}
    {% set zone = zones[loop.index0] %}
    {% if not zone %}{{ column | name }}
    {%- elif zone[0] in '+-' %}timezone('UTC', {{ column | name }}) + {{ zone | replace('+', '') | literal }}::INTERVAL
    {%- else %}timezone({{ zone | literal }}, {{ column | name }})
    {%- endif %} AS c{{ loop.index0 }},
    {% endfor %}
FROM {% if parquet %}read_parquet({{ parquet | literal }}, hive_partitioning = false){% else %}{{ table | map('name') | join('.') }}{% endif %}
