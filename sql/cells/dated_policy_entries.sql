-- As policy_entries.sql, with each policy's dates cut into the review's periods.
{% import 'cells/shared.sql' as shared with context %}
CREATE VIEW policy_entries AS
WITH periods(year, period_start, period_stop, period_status) AS (
    VALUES
    {% for year, start, stop, status in periods %}
        ({{ year | literal }}::SMALLINT, {{ start | literal }}::DATE, {{ stop | literal }}::DATE, {{ status | literal }}){{ ',' if not loop.last }}
    {% endfor %}
), pieces AS (
    SELECT *, greatest(first_day, period_start) AS piece_start, least(stop, period_stop) AS piece_stop,
        -- Claims on a policy row happened in its earned days.
        CASE WHEN first_day < {{ earned_until | literal }}::DATE THEN least(stop, {{ earned_until | literal }}::DATE) ELSE stop END AS claims_stop
    FROM (SELECT *, {{ shared.stop() }} AS stop FROM drawn_policies)
    LEFT JOIN periods ON stop IS NOT NULL AND first_day < period_stop AND greatest(stop, first_day + 1) > period_start
)
SELECT
    file, line, reason, fold, {{ 'key,' if keyed }} {{ factors | join(', ') }},
    coalesce(
        status, period_status,
        CASE WHEN reason IS NULL THEN {{ Status.KEPT | literal }} ELSE {{ Status.SET_ASIDE | literal }} END
    )::TINYINT AS status,
    year::SMALLINT AS year, piece_start, piece_stop,
    -- A row is counted with its first piece inside the review's years, if it has one.
    coalesce(greatest(first_day, least(DATE '{{ first_year }}-01-01', stop - 1)) BETWEEN period_start AND period_stop - 1, true) AS is_row,
    CASE WHEN period_start IS NOT NULL THEN {{ shared.years_between('piece_start', 'piece_stop') }} END AS exposure,
    {% for key, value in policy_values.items() %}
    {% set type, stop = types[key], 'stop' if key.endswith('premium') else 'claims_stop' %}
    -- Differences of rounded running shares add up to exactly the whole.
    (coalesce({{ value }}, 0) * CASE WHEN piece_stop < {{ stop }} THEN (piece_stop - first_day) / ({{ stop }} - first_day) ELSE 1 END)::{{ type }}
        - (coalesce({{ value }}, 0) * CASE WHEN piece_start > first_day THEN least((piece_start - first_day) / ({{ stop }} - first_day), 1) ELSE 0 END)::{{ type }} AS {{ key }},
    {% endfor %}
FROM pieces
