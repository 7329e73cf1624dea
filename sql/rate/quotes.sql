-- Checking a staged file of quotes, and writing it out with its rates.
{% import 'read/columns.sql' as read %}
{% from 'rate/macros.sql' import fails_any, is_covered, is_unreadable, parsed_rows %}

-- name: first_unreadable
-- The first row that stops the batch, and how many do. A ragged one always does.
WITH judged AS (
    SELECT line, ragged,
        CASE
            WHEN ragged IS NOT NULL THEN ragged
        {% if stop_at_numbers %}
            {% if file.has_faults %}
            WHEN fault IS NOT NULL THEN fault
            {% endif %}
            {% for column in file.columns.values() if column.role == 'banded' %}
            WHEN {{ read.unreadable(column, read.value(column)) }}
                THEN {{ ("'%s' is not a number: " % column.name) | literal }} || {{ column.slot }}::VARCHAR
            {% endfor %}
        {% endif %}
        END AS reason
    FROM {{ file.view }}
)
SELECT line, reason, ragged, count(*) OVER () AS rows
FROM judged
WHERE reason IS NOT NULL
ORDER BY line
LIMIT 1

-- name: count_notes
-- The number of rows that get each note.
SELECT
{% for checks in notes.values() %}
    count(*) FILTER ({{ fails_any(file, checks) }}),
{% endfor %}
FROM ({{ parsed_rows(file) }})

-- name: count_bands
-- The number of covered rows in each band of the field `key`.
SELECT {{ read.level(coding, 'value') }} AS band, count(*) AS rows
FROM (SELECT *, {{ read.value(file.columns[key]) }} AS value FROM {{ file.view }})
WHERE NOT {{ read.unreadable(file.columns[key], 'value') }} AND {{ is_covered(file, cover) }}
GROUP BY ALL

-- name: unseen_risks
-- The combinations of the factors' levels in which one is unseen.
SELECT DISTINCT
{% for factor in factors.values() %}
    {{ read.level(factor.coding, factor.key) }} AS {{ factor.level_column }},
{% endfor %}
FROM ({{ parsed_rows(file) }})
WHERE least({{ factors.values() | map(attribute='level_column') | join(', ') }}) < 0

-- name: case_changes
-- The letters that `lower` or `upper` changes, and what each becomes. ASCII comes first.
-- The gap is that of the surrogates, and no letter comes after U+1EFFF.
SELECT string_agg(letter, '' ORDER BY code), string_agg({{ function }}(letter), '' ORDER BY code)
FROM (SELECT code, chr(code::INTEGER) AS letter FROM (FROM range(55296) UNION ALL FROM range(57344, 126976)) AS codes(code))
WHERE {{ function }}(letter) <> letter

-- name: set_terms
-- Keep one table of a tariff as a list, for rate/rated.sql.
SET VARIABLE {{ variable }} = (SELECT list(value ORDER BY position) FROM terms)

-- name: write_rated
-- The file's columns as they came, each peril's rate, the total, and any notes.
COPY (
    {% include 'rate/rated.sql' %}

    SELECT
    {% for header in file.table.columns %}
        c{{ file.columns | length + loop.index0 }} AS {{ (header or 'column%d' % loop.index) | name }},
    {% endfor %}
    {% for part in parts if part.name %}
        {{ part.rate_column }} AS {{ (rate_column ~ '_' ~ part.name) | name }},
    {% endfor %}
    {% if minimum and parts[0].name %}
        total - before_minimum AS {{ (rate_column ~ '_to_minimum') | name }},
    {% endif %}
        total AS {{ rate_column | name }},
    {% if note_column %}
        nullif(concat_ws('; ', NULL,
        {% for factor_name in unseen_levels %}
            CASE WHEN false
            {% for part in parts if factor_name in part.factors and part.factors[factor_name].has_unseen %}
                {% set factor = part.factors[factor_name] %}
                OR {{ factor.level_column }} < 0 AND {{ is_covered(file, part.cover) }}
                {% if factor.coding.bounds %}
                    AND NOT {{ is_unreadable(file, factor.key) }}
                {% endif %}
            {% endfor %}
            THEN {{ ('unseen ' ~ factor_name) | literal }} END,
        {% endfor %}
        {% for note, checks in notes.items() %}
            CASE WHEN {{ fails_any(file, checks) }} THEN {{ note | literal }} END,
        {% endfor %}
            CASE WHEN total IS NULL AND before_minimum IS NOT NULL THEN 'another row of the policy has no rate' END
        ), '') AS {{ note_column | name }}
    {% endif %}
    FROM rated
    {% if policy or parts | selectattr('averages') | list %}
    ORDER BY rated.line
    {% endif %}
) TO {{ path | literal }} (
{% if suffix == '.parquet' %}
    FORMAT parquet
{% else %}
    FORMAT csv,
    DELIMITER {{ ('\t' if suffix == '.tsv' else ',') | literal }},
    COMPRESSION {{ 'gzip' if suffix.endswith('.gz') else 'none' }}
{% endif %}
)
