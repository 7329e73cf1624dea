-- What the previous tariff charges each line of one file: in all, and for each peril.
{{ 'CREATE TABLE previous_rates AS' if number == 0 else 'INSERT INTO previous_rates' }}
{% include 'rate/rated.sql' %}

SELECT {{ number }} AS file, line, total AS old,
    {% for part in parts if part.name %}
    rate{{ loop.index0 }} AS old{{ loop.index0 }},
    {% endfor %}
FROM rated
