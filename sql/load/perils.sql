-- Each peril's part of the stored rows. A peril's columns begin with its `prefix`.
{% macro sum_over_perils(key) -%}
    {% for peril in perils %}coalesce({{ peril.prefix }}{{ key }}, 0){{ ' + ' if not loop.last }}{% endfor %}
{%- endmacro %}

{# How many perils take a claim's row, less the one that should. #}
{% macro surplus_perils() -%}
    ({% for peril in perils %}coalesce({{ peril.prefix }}passes, true)::INTEGER + {% endfor %}-1)
{%- endmacro %}

{# How much more of a measure the perils take than the row has. #}
{% macro gap(measure) -%}
    {% if table == 'policies' %}
    round({{ sum_over_perils(measure) }} - coalesce({{ measure }}, 0), 6)
    {% elif measure == 'claim_count' %}
    {{ surplus_perils() }}
    {% else %}
    {{ surplus_perils() }} * coalesce(claim_amount, 0)
    {% endif %}
{%- endmacro %}

-- name: count_left_out
-- The rows of totals, and the rows set aside, which may be totals too.
SELECT count(*) AS rows
FROM stored.rows
WHERE status = {{ Status.TOTALS_ROW }} OR (status IS NULL AND reason IS NOT NULL)

-- name: add_book_measures
-- The whole book gets the measures that only its perils name, as their sum.
{% for measure in measures %}
ALTER TABLE stored.rows ADD COLUMN {{ measure }} DOUBLE;
UPDATE stored.rows SET {{ measure }} = {{ sum_over_perils(measure) }};
{% endfor %}

-- name: view_policies
-- The policies as a review of this peril alone would load them. `book_measures` are replaced by the peril's,
-- and so is a ledger's `cover`.
CREATE VIEW stored.{{ peril.prefix }}rows AS
SELECT * EXCLUDE ({{ (['status', 'reason'] + peril.factors | list + book_measures + cover) | join(', ') }}),
    coalesce(status, CASE WHEN NOT {{ peril.prefix }}passes THEN {{ Status.UNCOVERED }} END)::TINYINT AS status,
    coalesce(reason, {{ peril.prefix }}reason) AS reason,
    {% for key in peril.factors | list + peril.numbers + cover %}
    {{ peril.prefix }}{{ key }} AS {{ key }},
    {% endfor %}
FROM unpacked_rows

-- name: copy_claims
-- The claims as a review of this peril alone would load them. They are copied, since their ledger is then merged.
CREATE TABLE stored.{{ peril.prefix }}rows AS
SELECT * EXCLUDE (status, reason),
    CASE WHEN NOT {{ peril.prefix }}passes THEN {{ Status.OTHER_PERIL }} ELSE status END::TINYINT AS status,
    coalesce(reason, {{ peril.prefix }}reason) AS reason,
    {% for key in peril.numbers %}
    {{ peril.prefix }}{{ key }} AS {{ key }},
    {% endfor %}
FROM stored.rows

-- name: store_gaps
-- The rows whose claims the perils do not take exactly once, with how much more than the row they take.
CREATE TABLE stored.peril_gaps AS
SELECT file, line,
    {{ surplus_perils() if table == 'claims' else 0 }} AS rows,
    reason IS NOT NULL {% for peril in perils %}OR {{ peril.prefix }}reason IS NOT NULL {% endfor %}AS is_unreadable,
    {% for measure in measures %}
    ({{ gap(measure) }})::DOUBLE AS {{ measure }},
    {% endfor %}
FROM stored.rows
WHERE false
    {% for measure in measures %}
    OR {{ gap(measure) }} <> 0
    {% endfor %}
