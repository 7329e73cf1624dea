CREATE OR REPLACE TABLE {{ view }}_rows AS
FROM read_csv(
    {{ path | literal }}, auto_detect = false, header = false, delim = ',', quote = '"', escape = '"',
    new_line = '\r\n', hive_partitioning = false,
    columns = {'line': 'BIGINT', 'ragged': 'VARCHAR', {% for i in range(width) %}'c{{ i }}': 'VARCHAR', {% endfor %}'margin': 'VARCHAR'});

CREATE OR REPLACE VIEW {{ view }} AS FROM {{ view }}_rows
