{# StagedFile views, whose columns are `line`, `ragged`, c0, c1, ... and `margin`. `Table.stage` says what each holds. #}

-- name: from_text
-- Stage a clean text file, whose fields are t0, t1, ... Nothing is sniffed: a guessed type can silently change a value.
CREATE OR REPLACE TABLE {{ view }}_rows AS
SELECT
    {% for slot in slots %}
    t{{ slot.position }} AS c{{ loop.index0 }},
    {% endfor %}
    concat_ws(' ', {% for position in margin %}t{{ position }}, {% endfor %}NULL) AS margin
FROM read_csv(
    {{ path | literal }}, auto_detect = false, header = false, skip = {{ file.header_line }}, strict_mode = true,
    delim = {{ file.delimiter | literal }}, quote = '"', escape = '"', hive_partitioning = false,
    compression = '{{ 'gzip' if file.gzipped else 'none' }}',
    columns = { {% for position in range(file.width) %}'t{{ position }}': 'VARCHAR', {% endfor %} });

CREATE OR REPLACE VIEW {{ view }} AS
SELECT rowid + {{ file.header_line + 1 }} AS line, NULL::VARCHAR AS ragged, * FROM {{ view }}_rows

-- name: from_tidy_rows
-- Stage rows that Python has read, and written as CSV in the view's form.
CREATE OR REPLACE TABLE {{ view }}_rows AS
FROM read_csv(
    {{ path | literal }}, auto_detect = false, header = false, delim = ',', quote = '"', escape = '"',
    new_line = '\r\n', hive_partitioning = false,
    columns = {
        'line': 'BIGINT',
        'ragged': 'VARCHAR',
        {% for i in range(width) %}
        'c{{ i }}': 'VARCHAR',
        {% endfor %}
        'margin': 'VARCHAR'});

CREATE OR REPLACE VIEW {{ view }} AS FROM {{ view }}_rows

-- name: join_parts
-- Put the views of several files under one another, and number their lines on.
CREATE TABLE {{ view }}_rows AS
{% for part in parts %}
SELECT
    line + {{ part.lines_before }} AS line,
    ragged,
    {% for field in part.fields %}
    {{ field }} AS c{{ loop.index0 }},
    {% endfor %}
    margin
FROM {{ part.view }}
{{ 'UNION ALL' if not loop.last }}
{% endfor %};

CREATE VIEW {{ view }} AS FROM {{ view }}_rows

-- name: mark_remarks
-- Take the fields from the lines that are no data, and give the reason in `ragged`.
ALTER VIEW {{ view }} RENAME TO {{ view }}_written;

CREATE VIEW {{ view }} AS
SELECT
    line,
    CASE WHEN is_remark THEN {{ reason | literal }} ELSE ragged END AS ragged,
    {% for i in range(width) %}
    CASE WHEN NOT is_remark THEN c{{ i }} END AS c{{ i }},
    {% endfor %}
    margin
FROM (SELECT *, line IN ({{ lines | map('literal') | join(', ') }}) AS is_remark FROM {{ view }}_written)

-- name: count_rows
-- The number of rows, and of those whose fields are all blank. Comparing with '!' spares trimming most values.
SELECT
    (SELECT count(*) FROM {{ view }}) AS rows,
    (SELECT count(*) FROM {{ view }}
     WHERE true
        {% for i in range(width) %}
        AND (c{{ i }} IS NULL OR c{{ i }} < '!' AND trimmed(c{{ i }}) = '')
        {% endfor %}
    ) AS blank_rows

-- name: repeated_headers
-- The lines that hold the columns' names again.
SELECT list(line) AS lines
FROM {{ view }}
WHERE true
    {% for name in names %}
    AND c{{ loop.index0 }} = {{ name | literal }}
    {% endfor %}

-- name: last_line
SELECT max(line) AS line FROM {{ view }}
