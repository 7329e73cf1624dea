-- Policies and claims in one form. `bare` marks claims on a row without exposure.
{% set claim_measures = ['claim_count', 'claim_amount'] | select('in', policy_values) | list %}
{% set content = (factors + (['exposure'] if dated else []) + policy_values | list) | join('::DOUBLE, ') ~ '::DOUBLE' %}
CREATE VIEW entries AS
SELECT 0::TINYINT AS source, *,
    {% if weight and claim_measures %}
    {{ weight }} = 0 AND ({{ claim_measures | join(' <> 0 OR ') }} <> 0) AS bare,
    {% else %}
    false AS bare,
    {% endif %}
    {% if not folds %}
    0
    {% elif keyed %}
    1 + hash(key) % {{ folds }}
    {% else %}
    -- By content, so not by row order. Identical rows are different policies, and each repeat is drawn anew.
    1 + hash(hash({{ content }}) // 2 + row_number() OVER (PARTITION BY status, hash({{ content }}))::UBIGINT) % {{ folds }}
    {% endif %}::TINYINT AS fold
FROM policy_entries
{% if claim_values %}
UNION ALL BY NAME
SELECT 1::TINYINT AS source, *, without_weight AS bare, ({{ '1 + hash(key) %% %d' % folds if folds else 0 }})::TINYINT AS fold
FROM claim_entries
{% endif %}
