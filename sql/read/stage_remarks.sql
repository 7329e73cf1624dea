ALTER VIEW {{ view }} RENAME TO {{ view }}_written;

CREATE VIEW {{ view }} AS
SELECT line, CASE WHEN remark THEN {{ reason | literal }} ELSE ragged END AS ragged,
    {% for i in range(width) %}CASE WHEN NOT remark THEN c{{ i }} END AS c{{ i }}, {% endfor %}margin
FROM (SELECT *, line IN ({{ lines | map('literal') | join(', ') }}) AS remark FROM {{ view }}_written)
