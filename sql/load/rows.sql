-- One file's rows as typed values. No row is left out: `status` and `reason` say what is wrong with one.
{# `file` is the staged file, `number` its position, and `layout` a RowLayout of ingest/row_layout.py. #}
{% import 'read/columns.sql' as read %}
{% set columns = file.columns %}
{% set days_known = ['reported_day', 'booked_day'] | select('in', columns) | list %}

{# The next four macros are branches of the CASE that says why a row cannot be used.
   `prefix` is the prefix of one peril's columns, or empty for the columns of the whole book. #}
{% macro when_unreadable(prefix) %}
    {% set its_columns = columns.values() | selectattr('prefix', 'eq', prefix) | list %}
    {% if file.has_faults and (its_columns or not prefix) %}
        WHEN {{ prefix }}fault IS NOT NULL THEN {{ prefix }}fault
    {% endif %}
    {% for key, column in columns.items() if column.role != 'text' and column.prefix == prefix %}
        {% set problem = "'%s' is not a %s: " % (column.name, column.role | replace('banded', 'number')) %}
        WHEN {{ read.unreadable(column, key) }} THEN {{ problem | literal }} || {{ column.slot }}::VARCHAR
    {% endfor %}
{% endmacro %}

{% macro when_empty() %}
    {# Beside a date of booking, that of the report may be empty. #}
    {% for key in ['exposure', 'year', 'first_day', 'claim_day'] + days_known[-1:] if key in columns %}
        WHEN {{ key }} IS NULL THEN {{ ("'%s' is empty" % columns[key].name) | literal }}
    {% endfor %}
{% endmacro %}

{% macro when_negative(prefix) %}
    {% for key in (prefix ~ 'exposure', prefix ~ 'claim_count') if key in columns and not layout.allows_negatives %}
        {% set column = columns[key] %}
        WHEN {{ key }} < 0 THEN {{ ("'%s' is negative: " % column.name) | literal }} || {{ column.slot }}::VARCHAR
    {% endfor %}
{% endmacro %}

{% macro when_dates_are_unusable() %}
    {% for key in ['first_day', 'claim_day'] + days_known[-1:] if key in columns %}
        WHEN NOT is_real_date({{ key }})
            THEN {{ ("'%s' is a placeholder: " % columns[key].name) | literal }} || {{ key }}
    {% endfor %}
    {% for key in days_known %}
        WHEN is_real_date({{ key }}) AND {{ key ~ ' < claim_day' if 'claim_day' in columns else 'year(%s) < year' % key }}
            THEN {{ ("'%s' is before the loss: " % columns[key].name) | literal }} || {{ key }}
    {% endfor %}
    {% if 'last_day' in columns %}
        WHEN last_day < first_day THEN 'the end is before the start'
    {% endif %}
    {% if layout.reason_without_end %}
        WHEN real_end(first_day, last_day) IS NULL
            {{ 'AND NOT coalesce(is_real_date(cancelled), false)' if 'cancelled' in columns }}
            THEN {{ layout.reason_without_end | literal }}
    {% endif %}
{% endmacro %}

{# Texts without the space around them, and NULL for an empty one. #}
{% macro trimmed_parts(keys, separator) -%}
    {% for key in keys %}nullif(trimmed({{ key }}), ''){{ separator if not loop.last }}{% endfor %}
{%- endmacro %}

{# Why the peril alone cannot use the row, whether the row belongs to it, and the factors that it bands anew. #}
{% macro peril_columns(peril) %}
    {% set prefix = peril.prefix %}
    CASE WHEN false THEN '' {{ when_unreadable(prefix) }} {{ when_negative(prefix) }} END AS {{ prefix }}reason,
    {% if prefix ~ 'passes' in columns %}
    CASE WHEN ragged IS NULL AND {{ prefix }}fault IS NULL THEN {{ prefix }}passes = 'true' END AS {{ prefix }}passes,
    {% else %}
    true AS {{ prefix }}passes,
    {% endif %}
    {% for key, coding in peril.factors.items() %}
    {{ read.level(coding, key) }} AS {{ prefix }}{{ key }},
    {% endfor %}
{% endmacro %}

WITH parsed AS (
    SELECT *,
        {% for key, column in columns.items() %}
        {{ read.value(column) }} AS {{ key }},
        {% endfor %}
    FROM {{ file.view }}
)
SELECT
    {{ number }}::INTEGER AS file,
    line,
    CASE
        WHEN ragged IS NOT NULL THEN NULL
        {# What is derived from an unreadable value is unknown, so such a row is set aside and not filtered. #}
        {% for key, passing in layout.filters.items() %}
        WHEN {{ 'fault IS NULL AND' if columns[key].is_derived }} {{ read.look_up(passing, key) }} = 0
            THEN {{ Status.FILTERED }}
        {% endfor %}
        {% for key in days_known if layout.booked_until %}
        WHEN is_real_date({{ key }}) AND {{ key }} > {{ layout.booked_until | literal }}::DATE
            THEN {{ Status.BOOKED_LATER }}
        {% endfor %}
    END::TINYINT AS status,
    CASE
        WHEN ragged IS NOT NULL THEN ragged
        {{ when_unreadable('') }}
        {{ when_empty() }}
        {{ when_negative('') }}
        {{ when_dates_are_unusable() }}
    END AS reason,
    {% if layout.key_parts %}
    -- A row with any part of its key empty matches nothing.
    {{ trimmed_parts(layout.key_parts, " || ' | ' || ") }} AS key,
    {% endif %}
    {% if 'year' in columns %}
    year,
    {% endif %}
    {% if 'claim_day' in columns %}
    CASE WHEN is_real_date(claim_day) THEN claim_day END AS claim_day,
    CASE WHEN is_real_date(claim_day) THEN year(claim_day - INTERVAL {{ layout.months_late }} MONTH) END AS year,
    {% endif %}
    {% for key in days_known %}
    CASE WHEN is_real_date({{ key }}) THEN {{ key }} END AS {{ key }},
    {% endfor %}
    {% if 'last_day' in columns %}
    CASE WHEN is_real_date(first_day) THEN first_day END AS first_day,
    real_end(first_day, last_day) AS last_day,
    {% endif %}
    {% if 'cancelled' in columns %}
    CASE WHEN is_real_date(cancelled) THEN cancelled END AS cancelled,
    {% endif %}
    {% if layout.claim_id_parts %}
    nullif(concat_ws(' | ', {{ trimmed_parts(layout.claim_id_parts, ', ') }}), '') AS claim_id,
    {% endif %}
    {% if layout.risk_parts %}
    concat_ws(' | ', {{ trimmed_parts(layout.risk_parts, ', ') }}) AS risk,
    {% endif %}
    {% if layout.cancellations %}
    coalesce(
        {% for key, marks in layout.cancellations.items() %}{{ read.look_up(marks, key) }} = 1 OR {% endfor %}false, false
    ) AS is_cancellation,
    {% endif %}
    {% if layout.whole_row %}
    hash({% for key in layout.whole_row %}trimmed({{ key }}){{ ', ' if not loop.last }}{% endfor %}) AS content,
    {% endif %}
    {% for column, codes in layout.packed_codes | groupby('column') %}
    {% for code in codes %}
    (({{ read.level(layout.factors[code.key], code.key) }})::BIGINT << {{ code.shift }}){{ ' |' if not loop.last }}
    {% endfor %}
    AS {{ column }},
    {% endfor %}
    {% for key, column in columns.items() if column.role == 'number' %}
    CASE WHEN abs({{ key }}) < 1e18 THEN {{ key }} END AS {{ key }},
    {% endfor %}
    {% for peril in layout.perils %}
    {{ peril_columns(peril) }}
    {% endfor %}
FROM parsed
