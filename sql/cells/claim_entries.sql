-- Each claim with the policy rows that it belongs to. Where several fit, it is shared by their exposure.
{% set kept = Status.KEPT | literal %}
CREATE TABLE claim_entries AS
WITH own AS (
    SELECT * EXCLUDE (status), coalesce(status, CASE
        {% if timed %}
        WHEN year NOT BETWEEN {{ first_year }} AND {{ last_year }} THEN {{ Status.OUTSIDE | literal }}
        {% endif %}
        {% if valuation_date and claims_dated %}
        WHEN claim_day >= {{ earned_until | literal }}::DATE THEN {{ Status.UNEARNED | literal }}
        {% endif %}
        WHEN reason IS NOT NULL THEN {{ Status.SET_ASIDE | literal }}
        {% if ignore_nil_claims %}
        WHEN coalesce(claim_amount, 0) = 0 THEN {{ Status.NIL_CLAIM | literal }}
        {% endif %}
        ELSE {{ kept }} END) AS status
    FROM (SELECT c.* REPLACE (coalesce(r.key, c.key) AS key) FROM claims.rows AS c LEFT JOIN respelled AS r ON c.key = r.written)
), fits AS (
    SELECT c.file, c.line, p.status, p.year, {% for f in factors %}p.{{ f }}, {% endfor %}
        {{ 'greatest(p.%s::DOUBLE, 0)' % weight if weight else '1.0' }} AS weight,
        p.file AS policy_file, p.line AS policy_line,
        -- Rows in use come first, so that a filter on a cover does not take its policy's claims with it.
        CASE WHEN p.status IN ({{ kept }}, {{ Status.OUTSIDE | literal }}) THEN 0 ELSE p.status END AS rank
    FROM own AS c
    JOIN policy_entries AS p ON c.key = p.key
        {% if timed and dated and claims_dated %}
        AND c.claim_day >= p.piece_start AND c.claim_day < p.piece_stop
        {% elif timed %}
        AND c.year = p.year
        {% endif %}
    WHERE c.status = {{ kept }}
    QUALIFY rank = min(rank) OVER (PARTITION BY c.file, c.line)
), running AS (
    SELECT *, row_number() OVER in_order AS position, sum(weight) OVER in_order AS weight_so_far
    FROM fits
    WINDOW in_order AS (
        PARTITION BY file, line ORDER BY weight = 0, status, weight DESC, year, {{ factors | join(', ') }}
        ROWS UNBOUNDED PRECEDING)
), shares AS (
    SELECT *, coalesce(weight_so_far / nullif(max(weight_so_far) OVER claim, 0), 1) AS up_to,
        coalesce(lag(weight_so_far) OVER (claim ORDER BY position) / nullif(max(weight_so_far) OVER claim, 0), 0) AS below
    FROM running
    WHERE weight > 0 OR position = 1
    WINDOW claim AS (PARTITION BY file, line)
)
SELECT
    c.file, c.line, c.key, s.year, {% for f in factors %}s.{{ f }}, {% endfor %}
    coalesce(s.position = 1, true) AS is_row,
    coalesce(s.weight = 0, false) AS without_weight,
    c.status = {{ kept }} AND s.status IS NULL AS without_policy,
    CASE WHEN without_policy THEN {{ Status.SET_ASIDE | literal }} ELSE coalesce(s.status, c.status) END::TINYINT AS status,
    CASE
        WHEN without_policy AND c.key IS NULL THEN 'the claim has no key'
        WHEN without_policy THEN 'there is no policy{{ ' at that time' if timed }} with the key: ' || c.key
        WHEN s.status = {{ Status.SET_ASIDE | literal }} THEN 'its policy was set aside: line ' || s.policy_line
        ELSE c.reason END AS reason,
    {% for key, value in claim_values.items() %}
    (coalesce({{ value }}, 0) * coalesce(up_to, 1))::{{ types[key] }} - (coalesce({{ value }}, 0) * coalesce(below, 0))::{{ types[key] }} AS {{ key }},
    {% endfor %}
FROM own AS c
LEFT JOIN shares AS s USING (file, line)
