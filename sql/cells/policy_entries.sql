-- Policies as exact decimals, which sum the same in any order.
CREATE VIEW policy_entries AS
SELECT
    file, line, reason, fold, {{ 'key,' if keyed }} {{ factors | join(', ') }},
    CASE
        WHEN status IS NOT NULL THEN status
        {% if has_years %}
        WHEN year NOT BETWEEN {{ first_year }} AND {{ last_year }} THEN {{ Status.OUTSIDE | literal }}
        {% endif %}
        WHEN reason IS NULL THEN {{ Status.KEPT | literal }}
        ELSE {{ Status.SET_ASIDE | literal }}
    END::TINYINT AS status,
    {{ 'year' if has_years else last_year }}::SMALLINT AS year,
    true AS is_row,
    {% for key, value in policy_values.items() %}
    coalesce({{ value }}, 0)::{{ types[key] }} AS {{ key }},
    {% endfor %}
FROM drawn_policies
