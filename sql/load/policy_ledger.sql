-- Policies with several rows: the movements of a ledger, or a row for each claim.
-- Each stored row gets a `cover`, which multiplies its exposure. What is made of several rows is added as a further
-- `piece` of one of them, so that every row that was read can still be counted.
{% set prefixes = [''] + peril_prefixes %}

-- name: add_columns
ALTER TABLE stored.rows ADD COLUMN piece INTEGER DEFAULT 0;
ALTER TABLE stored.rows ADD COLUMN cover TINYINT DEFAULT 1

-- name: sign_movements
-- A row that stands alone gives its days, or takes them back. Beside perils, a total of zero may hide a change of cover.
{% for prefix in peril_prefixes %}
ALTER TABLE stored.rows ADD COLUMN {{ prefix }}cover TINYINT;
{% endfor %}
ALTER TABLE stored.rows ADD COLUMN is_netted BOOLEAN DEFAULT false;
ALTER TABLE stored.rows ADD COLUMN term_start DATE;
UPDATE stored.rows SET term_start = first_day,
    {% for prefix in prefixes %}
    {{ prefix }}cover = CASE
        WHEN {{ prefix }}premium < 0 THEN {{ '-is_cancellation::TINYINT' if names_cancellations else -1 }}
        WHEN {{ prefix }}premium > 0 THEN 1
        ELSE {{ 1 if peril_prefixes and not prefix else 0 }}
    END{{ ',' if not loop.last }}
    {% endfor %}

-- name: find_movements
-- Make the table of the rows that must be netted, and count the others that change a policy.
-- A `risk` is a policy, or the vehicle or cover of it that the row is for.
-- A refund or an endorsement was priced by the rates of the term that ends with it.
UPDATE stored.rows AS ledger SET term_start = terms.first_day
FROM (SELECT key, last_day, min(first_day) AS first_day FROM stored.rows GROUP BY ALL HAVING count(*) > 1) AS terms
WHERE ledger.key = terms.key AND ledger.last_day = terms.last_day;

CREATE TEMPORARY TABLE movements AS
WITH usable AS (
    SELECT *,
        {% if is_cancellable %}
        least(last_day + {{ end_inclusive | int }}, cancelled + 1) AS stop,
        {% else %}
        last_day + {{ end_inclusive | int }} AS stop,
        {% endif %}
        {% if passes %}
        -- Where each row is for one cover, the covers are netted apart.
        bool_and({% for column in passes %}coalesce({{ column }}, false)::INTEGER + {% endfor %}0 <= 1) OVER ()
            AS has_row_per_cover,
        hash(key, {{ 'risk,' if names_risk }} CASE WHEN has_row_per_cover THEN hash({{ passes | join(', ') }}) END)
            AS risk_id,
        {% else %}
        hash(key{{ ', risk' if names_risk }}) AS risk_id,
        {% endif %}
        hash({{ factors | join(', ') }}) AS cell
    FROM stored.unpacked_rows
    WHERE status IS NULL AND reason IS NULL AND key IS NOT NULL AND stop > first_day
), changed AS (
    SELECT risk_id FROM usable
    QUALIFY premium < 0 OR first_day < max(stop) OVER (
        PARTITION BY risk_id ORDER BY first_day, file, line ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
), paired AS (
    -- A row and its exact reversal say nothing of the cover.
    SELECT *, row_number() OVER (PARTITION BY amounts, sign(premium) ORDER BY file, line)
        <= least(count(*) FILTER (premium > 0) OVER alike, count(*) FILTER (premium < 0) OVER alike) AS is_reversed
    FROM (
        SELECT *, hash(risk_id, first_day, stop, cell{% for prefix in prefixes %}, abs({{ prefix }}premium){% endfor %}) AS amounts
        FROM usable SEMI JOIN changed USING (risk_id)
    )
    WINDOW alike AS (PARTITION BY amounts)
), opening AS (
    SELECT *, abs(premium) > {{ least_share }} * max(abs(premium)) OVER (PARTITION BY risk_id, first_day) AS is_large,
        sum(premium) OVER (PARTITION BY risk_id, first_day, cell) > 0 AS is_sold
    FROM paired
    WHERE first_day = term_start AND NOT is_reversed AND {{ (not names_risk) | literal }}
), unclear AS (
    -- A term that opens with different levels, or with two large premiums, has several risks.
    SELECT risk_id FROM opening
    GROUP BY risk_id, first_day
    HAVING count(DISTINCT cell) FILTER (is_sold) > 1 OR sum(sign(premium)) FILTER (is_large) > 1
    {% for prefix in peril_prefixes %}
    UNION ALL SELECT risk_id FROM usable WHERE {{ prefix }}reason IS NOT NULL
    {% endfor %}
)
SELECT *, sum(premium) OVER (PARTITION BY risk_id, first_day, cell) AS net_of_its_day,
    risk_id IN (FROM unclear) AS is_unclear,
    -- A change of premium may leave the factors blank.
    0{% for factor, code in blank_codes.items() %} + ({{ factor }} = {{ code }})::INTEGER{% endfor %} AS blanks,
    NOT is_reversed AND blanks < CASE WHEN premium < 0 THEN 1 ELSE {{ factors | length }} END AS gives_levels
FROM paired;

SELECT count(DISTINCT risk_id) FILTER (is_unclear) AS unclear_policies FROM movements

-- name: net_movements
-- Cut each risk's time at every start and end, and make one piece of each stretch: with the net premium of its days, and
-- the levels of the latest row. Returns how many rows were taken as cancellations, as refunds, and as replacing a risk.
{# A peril's premium counts where the row has that cover. #}
{% macro daily(prefix) -%}
    coalesce({{ prefix }}premium, 0) {{ '* coalesce(%spasses, false)::INTEGER' % prefix if prefix }} / (stop - first_day)
{%- endmacro %}
DELETE FROM movements WHERE is_unclear;

CREATE TEMPORARY TABLE spans AS
WITH days AS (
    SELECT risk_id, first_day AS day FROM movements UNION SELECT risk_id, stop FROM movements
), stretches AS (
    SELECT risk_id, day AS since, lead(day) OVER (PARTITION BY risk_id ORDER BY day) AS until FROM days
)
SELECT movements.*, since, until, (until - since) / (stop - first_day) AS share_of_days
FROM stretches JOIN movements USING (risk_id)
WHERE first_day <= since AND until <= stop;

CREATE TEMPORARY TABLE stretches AS
WITH nets AS (
    SELECT risk_id, since, until,
        {% for prefix in prefixes %}
        sum({{ daily(prefix) }}) AS {{ prefix }}net, max(stop) FILTER ({{ daily(prefix) }} < 0) AS {{ prefix }}refund_stop,
        {% endfor %}
    FROM spans
    GROUP BY risk_id, since, until
), overdrawn AS (
    -- What a refund takes beyond the premium of its early days comes off its later ones. So it is when a cancellation is
    -- backdated behind an endorsement, which would otherwise look like a reinstatement.
    SELECT risk_id, since, until,
        {% for prefix in prefixes %}
        {% set so_far = 'FILTER (%snet < 0) OVER (PARTITION BY risk_id, %srefund_stop ORDER BY since)' % (prefix, prefix) %}
        sum({{ prefix }}net * (until - since)) {{ so_far }} / greatest({{ prefix }}refund_stop - max(until) {{ so_far }}, 1)
            AS {{ prefix }}overdrawn,
        {% endfor %}
    FROM nets
), judged AS (
    SELECT risk_id, since, until,
        {% for prefix in prefixes %}
        {% set is_paid_for -%}
            sum({{ daily(prefix) }}) + coalesce(min({{ prefix }}overdrawn), 0)
                > {{ least_share }} * max({{ daily(prefix) }}) FILTER (NOT is_reversed)
        {%- endset %}
        {% set is_bought = 'NOT is_reversed AND %s > 0' % daily(prefix) ~ (' AND NOT is_cancellation' if names_cancellations else '') %}
        {% if names_cancellations %}
        {# A cancellation without any refund ends all the covers. #}
        {% set cancels = 'is_cancellation AND NOT is_reversed AND (%spremium < 0 OR coalesce(premium, 0) >= 0)' % prefix %}
        bool_or({{ is_bought }}) AND (
            count(*) FILTER ({{ cancels }}) = 0
            OR {{ is_paid_for }} AND coalesce(
                max(first_day) FILTER ({{ cancels }}) <= max(first_day) FILTER ({{ is_bought }} AND first_day > term_start),
                false
            )
        ) AS {{ prefix }}in_force,
        {% else %}
        bool_or({{ is_bought }}) AND {{ is_paid_for }} AS {{ prefix }}in_force,
        {% endif %}
        sum(({{ daily(prefix) }} * (until - since))::DECIMAL(38, 12))::DOUBLE AS {{ prefix }}premium_of_days,
        {% if prefix %}
        bool_or({{ prefix }}passes) AS {{ prefix }}any_passes,
        {% endif %}
        {% endfor %}
        min(term_start) AS earliest_start,
        arg_max((file, line), (gives_levels, first_day, net_of_its_day, premium, file, line)) AS latest_row,
        arg_max((file, line), (premium > 0, gives_levels, first_day, net_of_its_day, file, line)) AS latest_sale
    FROM spans JOIN overdrawn USING (risk_id, since, until)
    GROUP BY risk_id, since, until
)
SELECT *, {% for prefix in prefixes %}{{ prefix }}in_force OR {% endfor %}false AS has_cover,
    CASE WHEN has_cover THEN latest_row ELSE latest_sale END AS levels_from,
    row_number() OVER (PARTITION BY risk_id ORDER BY since) AS number
FROM judged;

INSERT INTO stored.rows BY NAME
WITH shared AS (
    -- The claims on a row happened in its days of cover that are earned, if it has any.
    SELECT spans.*, greatest(least(until, {{ earned_until | literal }}::DATE) - since, 0) * has_cover::INTEGER AS days,
        coalesce(days / nullif(sum(days) OVER (PARTITION BY file, line), 0), share_of_days) AS share_of_claims
    FROM spans JOIN stretches USING (risk_id, since, until)
), claims AS (
    SELECT risk_id, since,
        {% for column in claim_columns %}
        sum((coalesce({{ column }}, 0) * share_of_claims)::DECIMAL(38, 12))::DOUBLE AS {{ column }},
        {% endfor %}
    FROM shared
    GROUP BY risk_id, since
)
SELECT source.* REPLACE (
    number AS piece, true AS is_netted, has_cover::TINYINT AS cover, earliest_start AS term_start,
    since AS first_day, until - {{ end_inclusive | int }} AS last_day,
    {% if is_cancellable %}
    NULL AS cancelled,
    {% endif %}
    {% for prefix in peril_prefixes %}
    {{ prefix }}in_force::TINYINT AS {{ prefix }}cover, {{ prefix }}any_passes AS {{ prefix }}passes,
    {{ prefix }}premium_of_days AS {{ prefix }}premium,
    {% endfor %}
    {% for column in claim_columns %}
    claims.{{ column }} AS {{ column }},
    {% endfor %}
    premium_of_days AS premium
)
FROM stretches
JOIN claims USING (risk_id, since)
JOIN stored.rows AS source ON source.file = levels_from[1] AND source.line = levels_from[2];

UPDATE stored.rows AS ledger SET is_netted = true
    {% for prefix in prefixes %}, {{ prefix }}cover = 0{% endfor %}
    {% for column in numbers %}, {{ column }} = 0{% endfor %}
FROM movements
WHERE ledger.file = movements.file AND ledger.line = movements.line AND ledger.piece = 0;

SELECT
    count(*) FILTER (premium < 0 AND NOT has_cover) AS cancellations,
    count(*) FILTER (premium < 0 AND has_cover AND is_alone) AS refunds,
    count(*) FILTER (premium > 0 AND is_alone AND gives_levels AND first_day > term_start AND cell <> cell_before)
        AS replacements
FROM (
    SELECT *, min(sign(premium)) OVER its_day = max(sign(premium)) OVER its_day AS is_alone,
        lag(cell) OVER (PARTITION BY risk_id ORDER BY first_day, net_of_its_day, file, line) AS cell_before
    FROM movements
    WINDOW its_day AS (PARTITION BY risk_id, first_day)
) AS movement
JOIN stretches ON movement.risk_id = stretches.risk_id AND first_day = since

-- name: count_claims_by_number
-- A row with a claim number is one claim, or a further payment of one. It repeats the first row of its policy that has
-- the same time, levels, exposure and premium; it then keeps only those, and its claim becomes a piece without them.
{% set alike = ['key'] + times + factors + passes + (numbers | reject('in', claim_columns) | list) %}
CREATE TEMPORARY TABLE numbered AS
SELECT file, line,
    row_number() OVER (PARTITION BY {{ alike | join(', ') }} ORDER BY file, line) > 1 AS repeats_policy,
    row_number() OVER (claim ORDER BY file, line) = 1 AS is_claim,
    {% for column in claim_columns %}
    {% if column in count_columns %}
    -- A count above 1 is that of the whole policy.
    least(max(coalesce({{ column }}, {{ 1 if column == 'claim_count' else 0 }})) OVER claim, 1) AS {{ column }},
    {% else %}
    (sum({{ column }}::DECIMAL(38, 10)) OVER claim)::DOUBLE AS {{ column }},
    {% endif %}
    {% endfor %}
FROM stored.unpacked_rows
WHERE status IS NULL AND reason IS NULL AND key IS NOT NULL AND claim_id IS NOT NULL
WINDOW claim AS (PARTITION BY {{ alike | join(', ') }}, claim_id);

UPDATE stored.rows AS policy SET claim_count = coalesce(claim_count, (claim_id IS NOT NULL)::INTEGER);

INSERT INTO stored.rows BY NAME
SELECT policy.* REPLACE (
    {% for column in numbers %}
    {{ 'numbered.%s' % column if column in claim_columns else 0 }} AS {{ column }},
    {% endfor %}
    1 AS piece, 0 AS cover
)
FROM stored.rows AS policy JOIN numbered USING (file, line)
WHERE repeats_policy AND is_claim;

UPDATE stored.rows AS policy
SET status = CASE WHEN repeats_policy THEN {{ Status.SAME_POLICY }} END
    {% for column in claim_columns %}
    , {{ column }} = CASE WHEN repeats_policy THEN 0 ELSE numbered.{{ column }} END
    {% endfor %}
FROM numbered
WHERE policy.file = numbered.file AND policy.line = numbered.line AND policy.piece = 0
