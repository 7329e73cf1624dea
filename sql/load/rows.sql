-- One file's rows as typed values. No row is left out: `status` and `reason` say what is wrong with one.
{% import 'read/columns.sql' as read %}
{% set c = file.columns %}
{# Why a row cannot be used: at all, or with an owner, by that peril. #}
{% macro faults(owner) %}
        {% if file.has_faults and (not owner or c.values() | selectattr('owner', 'eq', owner) | list) %}
        WHEN {{ owner }}fault IS NOT NULL THEN {{ owner }}fault
        {% endif %}
        {% for key, column in c.items() if column.role != 'text' and column.owner == owner %}
        WHEN {{ read.unreadable(column, key) }}
            THEN {{ ("'%s' is not a %s: " % (column.name, column.role | replace('banded', 'number'))) | literal }} || {{ column.slot }}::VARCHAR
        {% endfor %}
        {% for key in ('exposure', 'year', 'first_day', 'claim_day') if key in c and not owner %}
        WHEN {{ key }} IS NULL THEN {{ ("'%s' is empty" % c[key].name) | literal }}
        {% endfor %}
        {% for key in (owner ~ 'exposure', owner ~ 'claim_count') if key in c and not source.transactions %}
        WHEN {{ key }} < 0 THEN {{ ("'%s' is negative: " % c[key].name) | literal }} || {{ c[key].slot }}::VARCHAR
        {% endfor %}
{% endmacro %}
WITH parsed AS (
    SELECT *, {% for key, column in c.items() %}{{ read.value(column) }} AS {{ key }}, {% endfor %}

    FROM {{ file.view }}
)
SELECT
    {{ number }}::INTEGER AS file,
    line,
    CASE
        WHEN ragged IS NOT NULL THEN NULL
        {% for key, table in filters.items() %}
        {# What is derived from an unreadable value is unknown, so such a row is set aside and not filtered. #}
        WHEN {{ 'fault IS NULL AND ' if c[key].is_derived }}{{ read.look_up(table, key) }} = 0 THEN {{ Status.FILTERED | literal }}
        {% endfor %}
    END::TINYINT AS status,
    CASE
        WHEN ragged IS NOT NULL THEN ragged
        {{ faults('') }}
        {% for key in ('first_day', 'claim_day') if key in c %}
        WHEN NOT is_real_date({{ key }}) THEN {{ ("'%s' is a placeholder: " % c[key].name) | literal }} || {{ key }}
        {% endfor %}
        {% if 'last_day' in c %}
        WHEN last_day < first_day THEN 'the end is before the start'
        {% if has_premium or not source.valuation_date %}
        WHEN real_end(first_day, last_day) IS NULL{{ ' AND NOT coalesce(is_real_date(cancelled), false)' if 'cancelled' in c }}
            THEN 'there is no real end date {{ "to earn the premium by" if has_premium else "and no valuation_date" }}'
        {% endif %}
        {% endif %}
    END AS reason,
    {% if keys %}
    -- A row with any part of its key empty matches nothing.
    {% for key in keys %}nullif(trimmed({{ key }}), ''){{ " || ' | ' || " if not loop.last }}{% endfor %} AS key,
    {% endif %}
    {% if 'year' in c %}year,{% endif %}
    {% if 'claim_day' in c %}
    CASE WHEN is_real_date(claim_day) THEN claim_day END AS claim_day,
    CASE WHEN is_real_date(claim_day) THEN year(claim_day) END AS year,
    {% endif %}
    {% if 'last_day' in c %}
    CASE WHEN is_real_date(first_day) THEN first_day END AS first_day, real_end(first_day, last_day) AS last_day,
    {% endif %}
    {% if 'cancelled' in c %}
    CASE WHEN is_real_date(cancelled) THEN cancelled END AS cancelled,
    {% endif %}
    {% if ids %}
    nullif(concat_ws(' | ', {% for key in ids %}nullif(trimmed({{ key }}), ''){{ ', ' if not loop.last }}{% endfor %}), '') AS claim_id,
    {% endif %}
    {% if whole_row %}
    hash({% for key in whole_row %}trimmed({{ key }}){{ ', ' if not loop.last }}{% endfor %}) AS content,
    {% endif %}
    {% for key, factor in factors.items() %}
    {{ read.level(factor, key) }} AS {{ key }},
    {% endfor %}
    {% for key, column in c.items() if column.role == 'number' %}
    CASE WHEN abs({{ key }}) < 1e18 THEN {{ key }} END AS {{ key }},
    {% endfor %}
    {% for peril in perils %}
    {% set passes = peril.owner ~ 'passes' %}
    CASE WHEN false THEN '' {{ faults(peril.owner) }} END AS {{ peril.owner }}reason,
    {% if passes in c %}
    CASE WHEN ragged IS NULL AND {{ peril.owner }}fault IS NULL THEN {{ passes }} = 'true' END
    {%- else %}true{% endif %} AS {{ passes }},
    {% for key, factor in peril.factors.items() %}
    {{ read.level(factor, key) }} AS {{ peril.owner }}{{ key }},
    {% endfor %}
    {% endfor %}
FROM parsed
