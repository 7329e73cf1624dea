-- Nothing is sniffed: a guessed type can silently change a value.
CREATE OR REPLACE TABLE {{ view }}_rows AS
SELECT {% for slot in slots %}t{{ slot.position }} AS c{{ loop.index0 }}, {% endfor %}

    concat_ws(' ', {% for i in margin %}t{{ i }}, {% endfor %}NULL) AS margin
FROM read_csv(
    {{ path | literal }}, auto_detect = false, header = false, skip = {{ file.header_line }}, strict_mode = true,
    delim = {{ file.delimiter | literal }}, quote = '"', escape = '"', hive_partitioning = false,
    compression = '{{ 'gzip' if file.gzipped else 'none' }}',
    columns = { {% for i in range(file.width) %}'t{{ i }}': 'VARCHAR', {% endfor %} });

CREATE OR REPLACE VIEW {{ view }} AS
SELECT rowid + {{ file.header_line + 1 }} AS line, NULL::VARCHAR AS ragged, * FROM {{ view }}_rows
