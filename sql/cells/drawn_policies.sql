-- Each policy with its fold, before it is cut into years.
-- Without a key it is drawn by its figures, so neither the order of the rows nor a further factor moves it.
-- Rows with the same figures are different policies, and each is drawn anew.
{% set figures = 'hash(0, %s)' % ((['year'] if has_years and not dated else []) + (['first_day', 'last_day'] if dated else []) + numbers + ['0']) | join(', ') %}
CREATE OR REPLACE VIEW drawn_policies AS
SELECT *,
    {% if not folds %}
    0
    {% elif keyed %}
    1 + hash(key) % {{ folds }}
    {% else %}
    1 + hash({{ figures }} // 2 + row_number() OVER (
        PARTITION BY status, reason IS NULL, {{ figures }} ORDER BY {{ factors | join(', ') }})::UBIGINT) % {{ folds }}
    {% endif %}::TINYINT AS fold
FROM policies.rows
