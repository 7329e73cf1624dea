CREATE VIEW {{ view }} AS
SELECT
    {% if not parquet %}row_number() OVER ()
    {%- elif offsets[1:] %}file_row_number + 1 + ({{ offsets | literal }}::BIGINT[])[file_index::BIGINT + 1]
    {%- else %}file_row_number + 1
    {%- endif %} AS line,
    NULL::VARCHAR AS ragged,
    {% for column in columns %}
    {% set zone = zones[loop.index0] %}
    {% if column in partitions %}({{ partitions[column] | literal }}::VARCHAR[])[file_index::BIGINT + 1]
    {%- elif not zone %}source.{{ column | name }}
    {%- elif zone[0] in '+-' %}timezone('UTC', source.{{ column | name }}) + {{ zone | replace('+', '') | literal }}::INTERVAL
    {%- else %}timezone({{ zone | literal }}, source.{{ column | name }})
    {%- endif %} AS c{{ loop.index0 }},
    {% endfor %}
    concat_ws(' ', {% for column in margin %}source.{{ column | name }}, {% endfor %}NULL) AS margin
FROM {% include 'read/typed_source.sql' %} AS source
