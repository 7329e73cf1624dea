-- Policies and claims in one form. `bare` marks claims on a row without exposure.
{% set claim_measures = ['claim_count', 'claim_amount'] | select('in', policy_values) | list %}
CREATE VIEW entries AS
SELECT 0::TINYINT AS source, *,
    {{ '%s = 0 AND (%s <> 0)' % (weight, claim_measures | join(' <> 0 OR ')) if weight and claim_measures else 'false' }} AS bare
FROM policy_entries
{% if claim_values %}
UNION ALL BY NAME
SELECT 1::TINYINT AS source, *, without_weight AS bare, ({{ '1 + hash(key) %% %d' % folds if folds else 0 }})::TINYINT AS fold
FROM claim_entries
{% endif %}
