{# Sources whose columns have types: the files in `parquet`, or else the attached table `qualified_name`. #}

{% macro source() -%}
  {% if parquet -%}
    read_parquet(
        {{ parquet | literal }}, hive_partitioning = false, union_by_name = {{ (parquet | length > 1) | literal }})
  {%- else -%}
    {{ qualified_name | map('name') | join('.') }}
  {%- endif %}
{%- endmacro %}

{# The item of a list that belongs to the row's Parquet file. #}
{% macro of_this_part(items, type) -%}
  ({{ items | literal }}::{{ type }}[])[file_index::BIGINT + 1]
{%- endmacro %}

{# The number of the row, which runs on from each part to the next. #}
{% macro line() -%}
  {% if not parquet -%}
    row_number() OVER ()
  {%- elif rows_before | length > 1 -%}
    file_row_number + 1 + {{ of_this_part(rows_before, 'BIGINT') }}
  {%- else -%}
    file_row_number + 1
  {%- endif %}
{%- endmacro %}

{# A column's value. A timestamp becomes the local time of its zone, which is a name or an offset such as +01:00. #}
{% macro value(column, zone) -%}
  {% if column in partitions -%}
    {{ of_this_part(partitions[column], 'VARCHAR') }}
  {%- elif not zone -%}
    source.{{ column | name }}
  {%- elif zone[0] in '+-' -%}
    timezone('UTC', source.{{ column | name }}) + {{ zone | replace('+', '') | literal }}::INTERVAL
  {%- else -%}
    timezone({{ zone | literal }}, source.{{ column | name }})
  {%- endif %}
{%- endmacro %}

-- name: list_tables
-- The tables and views of an attached DuckDB file.
SELECT table_schema AS schema, table_name AS name, table_type = 'VIEW' AS is_view
FROM information_schema.tables
WHERE table_catalog = {{ alias | literal }}
ORDER BY ALL

-- name: describe
-- The name and type of each column.
DESCRIBE FROM {{ source() }}

-- name: stage
-- Some columns as a staged view.
CREATE VIEW {{ view }} AS
SELECT
    {{ line() }} AS line,
    NULL::VARCHAR AS ragged,
    {% for column, zone in columns %}
    {{ value(column, zone) }} AS c{{ loop.index0 }},
    {% endfor %}
    concat_ws(' ', {% for column in margin %}source.{{ column | name }}, {% endfor %}NULL) AS margin
FROM {{ source() }} AS source

-- name: row_hashes
-- The number of rows, and the sums of the two halves of their hashes. These names enter the stored fingerprint.
-- Sums do not depend on the order of the rows, and MD5 does not depend on DuckDB's version.
SELECT
    count(*) AS rows,
    sum((row_hash >> 64)::HUGEINT)::VARCHAR AS high,
    sum((row_hash & 18446744073709551615::UHUGEINT)::HUGEINT)::VARCHAR AS low
FROM (SELECT md5_number(row(*COLUMNS(*))::VARCHAR)::UHUGEINT AS row_hash FROM {{ source() }})

-- name: decimal_digits
-- The most digits before and after the point, in a column of numbers as text.
SELECT
    coalesce(max(
        CASE WHEN regexp_full_match(text, '-?\d*\.?\d*') THEN length(ltrim(split_part(text, '.', 1), '-'))
             ELSE 99  -- NaN and infinity fit no decimal.
        END), 1) AS before_point,
    coalesce(max(length(rtrim(split_part(text, '.', 2), '0'))), 0) AS after_point
FROM (SELECT {{ column | name }} AS text FROM {{ source() }})
WHERE text IS NOT NULL

-- name: with_finite_dates
-- For PostgreSQL: the user's own query, with the usual placeholders for dates of infinity.
SELECT
{% for column, is_date in is_date_by_column.items() %}
    {% set value = 'q.' ~ column | name %}
    {% if is_date %}
    CASE {{ value }} WHEN 'infinity' THEN '9999-12-31' WHEN '-infinity' THEN '1800-01-01' ELSE {{ value }} END
    {% else %}
    {{ value }}
    {% endif %}
        AS {{ column | name }}{{ ',' if not loop.last }}
{% endfor %}
FROM ({{ query }}
) AS q

-- name: store_extract
-- Write a query's rows, sorted, so that a row's number means the same in whatever order the database sent it.
COPY (
    SELECT *
    {% if casts %}
    REPLACE (
        {% for column, type in casts.items() %}
        {{ column | name }}::{{ type }} AS {{ column | name }}{{ ',' if not loop.last }}
        {% endfor %}
    )
    {% endif %}
    FROM {{ source() }}
    ORDER BY ALL
) TO {{ path | literal }} (FORMAT parquet)
