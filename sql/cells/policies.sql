-- From the loaded policies to the view `policy_entries`. Measures become decimals, which sum the same in any order.
{% import 'cells/macros.sql' as macros with context %}
{% set factors = plan.factors | join(', ') %}
{# The columns that an entry takes from its row, and whether that row is one of a file. #}
{% set carried %}
    file, line, reason, fold, {{ 'key,' if plan.keyed }} {{ 'covers,' if plan.peril_prefixes }}
    {{ 'piece, cover' if plan.has_pieces else '0 AS piece' }}, {{ 'is_netted,' if plan.is_dated_ledger }}
    {{ 'risk,' if plan.names_risk }} {{ factors }}
{% endset %}
{% set is_read = 'piece = 0' if plan.has_pieces else 'true' %}
{# What the tariff in force charges for an entry's exposure, and the entry's own premium where it has no rate. #}
{% macro rerated(exposure, premium) %}
    coalesce({{ exposure }}::DOUBLE * old, 0)::DECIMAL(28, 8) AS on_level_premium,
    CASE WHEN old IS NULL THEN coalesce({{ premium }}, 0) ELSE 0 END::DECIMAL(28, 8) AS unrated_premium,
{% endmacro %}

-- name: draw_folds
-- Each policy with its fold, before it is cut into years.
{% set figures = 'hash(%s)' % ([0] + plan.time_columns + plan.numbers + [0]) | join(', ') %}
{% if folds and not plan.keyed %}
-- A level is marked by the figures of its rows, so neither its spelling nor its factor's place in the review matters.
{% set usable = '(FROM policies.rows WHERE status IS NULL AND reason IS NULL)' %}
{% for factor in plan.factors %}
{{ macros.keep_by_level('mark', factor, '(hash(sum(%s >> 32)) >> 16)::BIGINT' % figures, usable) }}
{% endfor %}
{% endif %}
CREATE OR REPLACE VIEW drawn_policies AS
SELECT *,
    {% if plan.peril_prefixes %}
    {{ macros.perils_passed() }} AS covers,
    {% endif %}
    {% if not folds %}
    0::TINYINT AS fold
    {% elif plan.keyed %}
    1 + hash(key) % {{ folds }}::TINYINT AS fold
    {% else %}
    -- Without a key it is drawn by its figures. Rows with the same figures are different policies, and each is drawn
    -- anew, in the order of their levels' marks. Their lines decide only where these are the same too.
    1 + hash(
        {{ figures }} // 2
        + row_number() OVER (
            PARTITION BY status, reason IS NULL, {{ figures }} ORDER BY {{ macros.of_levels('mark') }}, file, line
        )::UBIGINT
    ) % {{ folds }}::TINYINT AS fold
    {% endif %}
FROM policies.rows

-- name: enter_whole
-- Policies without dates: each row is one entry.
CREATE VIEW policy_entries AS
SELECT {{ carried }},
    CASE
        WHEN status IS NOT NULL THEN status
        {% if plan.has_years %}
        WHEN year NOT BETWEEN {{ plan.first_year }} AND {{ plan.last_year }} THEN {{ Status.OUTSIDE }}
        {% endif %}
        WHEN reason IS NULL THEN {{ Status.KEPT }}
        ELSE {{ Status.SET_ASIDE }}
    END::TINYINT AS status,
    {{ 'year' if plan.has_years else plan.last_year }}::SMALLINT AS year,
    {{ is_read }} AS is_row,
    {% for key, value in plan.policy_values.items() %}
    coalesce({{ value }}, 0)::{{ plan.types[key] }} AS {{ key }},
    {% endfor %}
    {{ rerated('(%s)' % plan.policy_values.exposure, 'premium') if plan.rerated }}
FROM drawn_policies

-- name: enter_earned
-- Policies with dates: each term is cut into the review's periods, and each piece earns its share by days.
{# The shares of the days from `first_day` up to `stop` that have passed at the start and at the end of a piece. #}
{% macro share_before(stop) -%}
    CASE WHEN piece_start > first_day THEN least((piece_start - first_day) / ({{ stop }} - first_day), 1) ELSE 0 END
{%- endmacro %}
{% macro share_after(stop) -%}
    CASE WHEN piece_stop < {{ stop }} THEN (piece_stop - first_day) / ({{ stop }} - first_day) ELSE 1 END
{%- endmacro %}
CREATE VIEW policy_entries AS
WITH periods(year, period_start, period_stop, period_status) AS (
    VALUES
    {% for period in plan.periods %}
    (
        {{ period.year | literal }}::SMALLINT,
        {{ period.start | literal }}::DATE,
        {{ period.stop | literal }}::DATE,
        {{ period.status | literal }}
    ){{ ',' if not loop.last }}
    {% endfor %}
), terms AS (
    SELECT *, {{ macros.stop_day() }} AS stop, {{ macros.priced_on() }} AS priced_on FROM drawn_policies
), pieces AS (
    SELECT *,
        greatest(first_day, period_start) AS piece_start,
        least(stop, period_stop) AS piece_stop,
        -- Premium is for the whole term, but the claims on a policy's row happened in its earned days.
        {% set claims_until = '%s::DATE' % (plan.claims_until | literal) %}
        CASE WHEN first_day < {{ claims_until }} THEN least(stop, {{ claims_until }}) ELSE stop END
            AS claims_stop
    FROM terms
    LEFT JOIN periods ON stop IS NOT NULL AND first_day < period_stop AND greatest(stop, first_day + 1) > period_start
)
SELECT {{ carried }},
    coalesce(
        status, period_status, CASE WHEN reason IS NULL THEN {{ Status.KEPT }} ELSE {{ Status.SET_ASIDE }} END
    )::TINYINT AS status,
    year::SMALLINT AS year,
    piece_start,
    piece_stop,
    priced_on,
    -- A row is counted once: with its first piece inside the review's years, if it has one.
    coalesce(
        greatest(first_day, least(DATE '{{ plan.first_year }}-01-01', stop - 1))
            BETWEEN period_start AND period_stop - 1,
        true
    ) AND {{ is_read }} AS is_row,
    CASE WHEN period_start IS NOT NULL THEN {{ macros.years_between('piece_start', 'piece_stop') }} END AS exposure,
    {% for key, value in plan.policy_values.items() %}
    {% set stop = 'stop' if key.endswith('premium') else 'claims_stop' %}
    {{ macros.part_between(value, plan.types[key], share_before(stop), share_after(stop)) }} AS {{ key }},
    {% endfor %}
    {% if plan.rerated %}
    {% set earned = macros.part_between('premium', plan.types.premium, share_before('stop'), share_after('stop')) %}
    {{ rerated('exposure', earned) }}
    {% endif %}
    {% if plan.is_projected %}
    (exposure::DOUBLE * (dayofyear(piece_start) - 1 + (piece_stop - piece_start) / 2) / 365.25)::DECIMAL(18, 9)
        AS timed_exposure,
    {% endif %}
FROM pieces

-- name: year_range
-- The first and the last year in which a policy counts.
SELECT min(year) AS first, max(year) AS last FROM policy_entries WHERE status = {{ Status.KEPT }}

-- name: count_cells
-- How many combinations of levels the policies have.
SELECT count(DISTINCT hash({{ factors }})) AS cells FROM policy_entries WHERE status = {{ Status.KEPT }}
