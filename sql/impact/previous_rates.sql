-- What the previous tariff charges each line of one file.
{{ 'INSERT INTO previous_rates' if number else 'CREATE TABLE previous_rates AS' }}
{% include 'rate/rated.sql' %}

SELECT {{ number }} AS file, line, total AS old, {% for part in parts if part.name %}rate{{ loop.index0 }} AS old{{ loop.index0 }}, {% endfor %}

FROM rated
