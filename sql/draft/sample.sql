{% import 'read/columns.sql' as read %}
CREATE TABLE sample AS
SELECT {% for key, column in file.columns.items() %}trimmed({{ read.value(column) }}) AS {{ key }}, {% endfor %}

FROM (FROM {{ file.view }} WHERE ragged IS NULL {{ 'ORDER BY hash(line) LIMIT %d' % rows if rows < whole }});

FROM sample
