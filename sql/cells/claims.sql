-- Each claim with the policy entries that it belongs to. Where several fit, it is shared by their weight.
{% import 'cells/macros.sql' as macros with context %}
{% set signed_weight = 'policy.%s' % plan.weight if plan.weight else '1.0' %}
{% if plan.is_dated_ledger and plan.joins_by_day %}{% set signed_weight = 'policy.cover' %}{% endif %}
CREATE TABLE claim_entries AS
WITH rekeyed AS (
    SELECT claim.* REPLACE (coalesce(respelled.key, claim.key) AS key)
    FROM claims.rows AS claim LEFT JOIN respelled ON claim.key = respelled.written
), judged AS (
    -- Each claim's status, as far as it does not depend on the policy.
    SELECT * EXCLUDE (status), coalesce(status, CASE
        {% if plan.joins_by_time %}
        WHEN year NOT BETWEEN {{ plan.first_year }} AND {{ plan.last_year }} THEN {{ Status.OUTSIDE }}
        {% endif %}
        {% if plan.valuation_date and plan.claims_dated %}
        WHEN claim_day >= {{ macros.earned_until() }} THEN {{ Status.UNEARNED }}
        {% endif %}
        WHEN reason IS NOT NULL THEN {{ Status.SET_ASIDE }}
        {% if plan.ignore_nil_claims %}
        WHEN coalesce(claim_amount, 0) = 0 THEN {{ Status.NIL_CLAIM }}
        {% endif %}
        ELSE {{ Status.KEPT }}
    END) AS status,
    {% if plan.peril_prefixes %}
    {{ macros.perils_passed() }} AS perils,
    {% endif %}
    {% if plan.is_projected and plan.joins_by_time %}
    -- Development and trend also need the claims of earlier years, and those that have since become nil or moved.
    coalesce(rekeyed.status = {{ Status.SUPERSEDED }}, true) AND reason IS NULL
        AND year BETWEEN {{ plan.first_year_of_history }} AND {{ plan.last_year }}
        AND {{ 'claim_day < %s' % macros.earned_until() if plan.claims_dated else 'true' }} AS is_of_history,
    {% else %}
    false AS is_of_history,
    {% endif %}
    FROM rekeyed
), matches AS (
    -- The policy entries with the claim's key, at the claim's time.
    SELECT claim.file, claim.line, policy.status, policy.year,
        {% for factor in plan.factors %}
        policy.{{ factor }},
        {% endfor %}
        {% if plan.transactions %}
        -- What a row gave may have been taken back by another with the same levels.
        greatest(avg({{ signed_weight }}) OVER (
            PARTITION BY claim.file, claim.line, policy.status, policy.year, {{ plan.factors | join(', ') }}
        ), 0) AS weight,
        {% else %}
        greatest({{ signed_weight }}::DOUBLE, 0) AS weight,
        {% endif %}
        policy.line AS policy_line,
        {% if plan.peril_prefixes %}
        bool_or(list_has_any(claim.perils, policy.covers)) OVER (PARTITION BY claim.file, claim.line) AS is_covered,
        {% endif %}
        policy.status IN ({{ Status.KEPT }}, {{ Status.OUTSIDE }}) AND policy.reason IS NULL AS is_usable,
        -- Rows in use come first, so that a filter on a cover does not take its policy's claims with it.
        CASE WHEN policy.status IN ({{ Status.KEPT }}, {{ Status.OUTSIDE }}) THEN 0 ELSE policy.status END AS rank
    FROM judged AS claim
    JOIN policy_entries AS policy ON claim.key = policy.key
        {% if plan.joins_by_day %}
        AND claim.claim_day >= policy.piece_start AND claim.claim_day < policy.piece_stop
        {% elif plan.joins_by_time %}
        AND claim.year = policy.year
        {% endif %}
        {{ 'AND (policy.cover = 1 OR NOT policy.is_netted)' if plan.is_dated_ledger }}
    WHERE claim.status = {{ Status.KEPT }} OR claim.is_of_history
    QUALIFY rank = min(rank) OVER (PARTITION BY claim.file, claim.line)
), running AS (
    SELECT *, row_number() OVER in_order AS position, sum(weight) OVER in_order AS weight_so_far
    FROM matches
    WINDOW in_order AS (
        PARTITION BY file, line
        ORDER BY weight = 0, status, weight DESC, year, {{ plan.factors | join(', ') }}
        ROWS UNBOUNDED PRECEDING
    )
), shares AS (
    -- Each match takes the part of the claim between two running shares. Without any weight, the first takes all.
    SELECT *,
        lag(weight_so_far) OVER (one_claim ORDER BY position) / nullif(max(weight_so_far) OVER one_claim, 0)
            AS share_before,
        weight_so_far / nullif(max(weight_so_far) OVER one_claim, 0) AS share_after
    FROM running
    WHERE weight > 0 OR position = 1
    WINDOW one_claim AS (PARTITION BY file, line)
)
SELECT claim.file, claim.line, claim.key, policy.year,
    -- For the accounts, a claim that was set aside keeps its own year.
    coalesce(policy.year, {{ 'claim.year' if plan.joins_by_time else plan.last_year }}) AS year_as_read,
    {% for factor in plan.factors %}
    policy.{{ factor }},
    {% endfor %}
    {% if plan.claims_dated %}
    claim.claim_day,
    {% endif %}
    {{ 'list_count(claim.perils) > 0 AND NOT policy.is_covered' if plan.peril_prefixes else 'false' }} AS without_cover,
    coalesce(policy.position = 1, true) AS is_row,
    claim.status = {{ Status.KEPT }} AND coalesce(policy.weight = 0, false) AS without_weight,
    coalesce(policy.is_usable, false) AS is_insured,
    is_insured{{ ' AND coalesce(claim.claim_amount, 0) <> 0' if plan.ignore_nil_claims }} AS is_usable,
    policy.status IS NULL AS is_lost,
    claim.status = {{ Status.KEPT }} AND is_lost AS without_policy,
    CASE
        WHEN without_policy THEN {{ Status.SET_ASIDE }}
        WHEN claim.status = {{ Status.KEPT }} THEN policy.status
        ELSE claim.status
    END::TINYINT AS status,
    CASE
        WHEN without_policy AND claim.key IS NULL THEN 'the claim has no key'
        WHEN without_policy
            THEN 'there is no policy{{ ' at that time' if plan.joins_by_time }} with the key: ' || claim.key
        WHEN policy.status = {{ Status.SET_ASIDE }} THEN 'its policy was set aside: line ' || policy.policy_line
        ELSE claim.reason
    END AS reason,
    {% for key, value in plan.claim_values.items() %}
    {{ macros.part_between(value, plan.types[key], 'coalesce(share_before, 0)', 'coalesce(share_after, 1)') }}
        AS {{ key }},
    {% endfor %}
FROM judged AS claim
LEFT JOIN shares AS policy USING (file, line)
