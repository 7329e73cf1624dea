-- What each policy pays for the latest year. Rows with one key are one policy. An unknown rate leaves it unknown.
{% macro charged(rate) %}CASE WHEN count({{ rate }}) = count(*) THEN kahan_sum({{ weight }} * {{ rate }}) END{% endmacro %}
{% from 'impact/paid.sql' import paid %}
CREATE OR REPLACE TABLE policy_changes AS
SELECT key, min((source, file, line)) AS place, kahan_sum({{ weight }} * share) AS weight,
    {{ 'kahan_sum(%s)' % paid(premium) if premium else 'NULL::DOUBLE' }} AS current_premium,
    {{ charged('old') }} AS previous_tariff, {{ charged('new') }} AS proposed
FROM latest JOIN cell_rates USING (cell)
WHERE in_scope
GROUP BY key, CASE WHEN key IS NULL THEN (source, file, line) END
