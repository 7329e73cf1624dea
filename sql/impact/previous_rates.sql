-- What the previous tariff charges each line of one file: in all, and for each peril. `levels` are further columns
-- of `rated` to keep.
{{ 'CREATE TABLE previous_rates AS' if number == 0 else 'INSERT INTO previous_rates' }}
{% include 'rate/rated.sql' %}

SELECT {{ number }} AS file, line, total AS old, before_minimum AS old_before_minimum,
    {% for part in parts if part.name %}
    rate{{ loop.index0 }} AS old{{ loop.index0 }},
    {% endfor %}
    {% for column in levels %}
    {{ column }} AS old_{{ column }},
    {% endfor %}
FROM rated
