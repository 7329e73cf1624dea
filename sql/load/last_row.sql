-- A file's last row as written, and whether its figures are the sums of the rows above it.
{% import 'read/columns.sql' as read %}
WITH last AS (FROM stored.rows WHERE file = {{ number }} AND line = {{ line }})
SELECT
    (SELECT [{% for column in described %}trimmed(coalesce({{ read.text(column) }}, '')), {% endfor %}]::VARCHAR[]
     FROM {{ file.view }} WHERE line = {{ line }}) AS labels,
    [{% for key in numbers %}
        (SELECT abs(sum(above.{{ key }}) / nullif(any_value(last.{{ key }}), 0) - 1) < 1e-3
         FROM stored.rows AS above, last WHERE above.file = {{ number }} AND above.line < {{ line }}),
    {% endfor %}]::BOOLEAN[] AS sums
