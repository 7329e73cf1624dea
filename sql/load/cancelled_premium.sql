-- What the cancelled policies' premium would be, at the others' rate for a day, for their whole term and for their cover.
{% set term = '(last_day + %d - first_day)' % inclusive %}
{% set covered = 'greatest(cancelled + 1 - first_day, 0)' %}
{% set cut = 'status IS NULL AND reason IS NULL AND cancelled IS NOT NULL AND %s > 0 AND %s < %s' % (premium, covered, term) %}
{% set uncut = 'cancelled IS NULL AND %s > 0' % premium %}
{% if apply %}
UPDATE stored.rows SET {{ premium }} = {{ premium }} * {{ covered }} / {{ term }} WHERE {{ cut }}
{% else %}
SELECT sum({{ premium }}) FILTER ({{ cut }}) AS given,
    round(kahan_sum({{ premium }} * (1 - {{ covered }} / {{ term }})) FILTER ({{ cut }}), 6) AS unearned,
    sum({{ premium }}) FILTER ({{ uncut }}) / sum({{ term }}) FILTER ({{ uncut }}) AS daily,
    daily * sum({{ term }}) FILTER ({{ cut }}) AS whole_term,
    daily * sum({{ covered }}) FILTER ({{ cut }}) AS cover
FROM stored.rows
WHERE status IS NULL AND reason IS NULL
{% endif %}
