-- For the candidates of one shape, the count and sums of the ordinary rows that have their other labels.
{% set kept = [] %}
{% for letter in shape[:-1] %}{% if letter in '-x' %}{% set _ = kept.append(loop.index0) %}{% endif %}{% endfor %}
WITH sums AS (
    SELECT {% for i in kept %}l{{ i }}, {% endfor %}
        [count(*), {% for i in range(figures) %}coalesce(fsum(n{{ i }}), 0), {% endfor %}]::DOUBLE[] AS sums
    FROM labelled ANTI JOIN totals_candidates USING (line)
    {% if kept %}GROUP BY ALL{% endif %}

)
SELECT c.line, s.sums
FROM totals_candidates AS c JOIN sums AS s ON true
    {% for i in kept %}
    AND s.l{{ i }} = {% if shape[i] == 'x' %}trim(regexp_replace(c.l{{ i }}, {{ word | literal }}, ''), ' :-'){% else %}c.l{{ i }}{% endif %}

    {% endfor %}
WHERE c.shape = {{ shape | literal }}
