-- One file's rows as typed values. No row is left out: `status` and `reason` say what is wrong with one.
{% import 'read/columns.sql' as read %}
{% set c = file.columns %}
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
        WHEN {{ read.look_up(table, key) }} = 0 THEN {{ Status.FILTERED | literal }}
        {% endfor %}
    END::TINYINT AS status,
    CASE
        WHEN ragged IS NOT NULL THEN ragged
        {% for key, column in c.items() if column.role != 'text' %}
        WHEN {{ read.unreadable(column, key) }}
            THEN {{ ("'%s' is not a %s: " % (column.name, column.role | replace('banded', 'number'))) | literal }} || {{ column.slot }}::VARCHAR
        {% endfor %}
        {% for key in ('exposure', 'year', 'first_day', 'claim_day') if key in c %}
        WHEN {{ key }} IS NULL THEN {{ ("'%s' is empty" % c[key].name) | literal }}
        {% endfor %}
        {% for key in ('exposure', 'claim_count') if key in c %}
        WHEN {{ key }} < 0 THEN {{ ("'%s' is negative: " % c[key].name) | literal }} || {{ c[key].slot }}::VARCHAR
        {% endfor %}
        {% if 'last_day' in c %}
        WHEN year(first_day) NOT BETWEEN 1900 AND 2199 THEN 'the start is out of range: ' || first_day
        WHEN last_day < first_day THEN 'the end is before the start'
        {% if 'premium' in c or not source.valuation_date %}
        WHEN last_day IS NULL OR year(last_day) > 2199
            THEN 'there is no end date {{ "to earn the premium by" if 'premium' in c else "and no valuation_date" }}'
        {% endif %}
        {% endif %}
    END AS reason,
    {% if keys %}
    -- A row with any part of its key empty matches nothing.
    {% for key in keys %}nullif(trimmed({{ key }}), ''){{ " || ' | ' || " if not loop.last }}{% endfor %} AS key,
    {% endif %}
    {% if 'year' in c %}year,{% endif %}
    {% if 'claim_day' in c %}claim_day, year(claim_day) AS year,{% endif %}
    {% if 'last_day' in c %}first_day, CASE WHEN year(last_day) <= 2199 THEN last_day END AS last_day,{% endif %}
    {% for key, factor in factors.items() %}
    {{ read.level(factor, key) }} AS {{ key }},
    {% endfor %}
    {% for key, column in c.items() if column.role == 'number' %}
    CASE WHEN abs({{ key }}) < 1e18 THEN {{ key }} END AS {{ key }},
    {% endfor %}
FROM parsed
