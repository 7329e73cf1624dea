-- Finding and marking one file's rows of totals; ingest/totals/ has the rule. `number` is the file's position.
-- In the view `labelled`, a row's labels are `label0` and on, and its figures `figure0` and on.
{% import 'read/columns.sql' as read %}
{# Many lines are parsed far faster as one text than as a list. #}
{% macro listed(lines) %}(SELECT unnest({{ lines | join(',') | literal }}.split(','))::BIGINT){% endmacro %}

-- name: mark_remarks
-- Lines of units and footers are left out as totals are. Gives the count and the last lines of the other rows.
UPDATE stored.rows SET status = {{ Status.TOTALS_ROW }} WHERE file = {{ number }} AND reason = {{ remark | literal }};

SELECT count(*) AS rows, max(line, 4) AS last_lines
FROM stored.rows
WHERE file = {{ number }} AND status IS DISTINCT FROM {{ Status.TOTALS_ROW }}

-- name: mark_totals
UPDATE stored.rows SET status = {{ Status.TOTALS_ROW }} WHERE file = {{ number }} AND line IN {{ listed(lines) }}

-- name: set_aside
UPDATE stored.rows SET reason = {{ reason | literal }} WHERE file = {{ number }} AND line IN {{ listed(lines) }}

-- name: set_aside_footer
UPDATE stored.rows SET reason = 'it follows the totals row'
WHERE file = {{ number }} AND line > {{ closing_line }} AND status IS NULL

-- name: size_of_figures
-- How large one column's figures are, to tell whether any is large enough to be a total.
SELECT max(abs({{ key }})) AS largest, avg(abs({{ key }})) AS mean, max(line) AS last_line
FROM stored.rows
WHERE file = {{ number }}

-- name: first_labelled_line
-- A line with a blank label or a word for totals. Most files have none, which shows without reading their numbers.
SELECT line
FROM {{ file.view }}
WHERE ragged IS NULL {{ 'AND line <= %d' % up_to_line if up_to_line }}
    AND (
        regexp_matches(margin, {{ word | literal }})
        {% for column in file.labels %}
        OR regexp_matches(coalesce({{ read.text(column) }}, ''), {{ word_or_blank | literal }})
        {% endfor %}
    )
LIMIT 1

-- name: find_candidates
-- Make the table of the rows that are labelled like totals, and give their shapes, the rarest first.
-- A `shape` has a letter for each label, and a last one for the margin:
-- `-` ordinary, `b` blank, `w` a word such as Total, `x` such a word beside other text.
CREATE OR REPLACE TEMP VIEW labelled AS
WITH written AS (
    SELECT line,
        {% for column in file.labels %}
        trim(coalesce({{ read.text(column) }}, '')) AS label{{ loop.index0 }},
        {% endfor %}
        margin AS {{ labels[-1] }},
        {% for column in number_columns %}
        CASE WHEN abs({{ read.value(column) }}) < 1e18 THEN {{ read.value(column) }} END AS figure{{ loop.index0 }},
        {% endfor %}
    FROM {{ file.view }}
    WHERE ragged IS NULL {{ 'AND line <= %d' % up_to_line if up_to_line }}
)
SELECT *, concat(
    {% for label in labels %}
    CASE
        WHEN {{ label }} = '' THEN '{{ '-' if loop.last else 'b' }}'
        WHEN NOT regexp_matches({{ label }}, {{ word | literal }}) THEN '-'
        WHEN regexp_full_match({{ label }}, {{ words_alone | literal }}) THEN 'w'
        ELSE 'x'
    END{{ ',' if not loop.last }}
    {% endfor %}
) AS shape
FROM written;

CREATE OR REPLACE TEMP TABLE totals_candidates AS
{% if larger_than %}
FROM labelled WHERE abs(figure0) > {{ larger_than | literal }} AND trim(shape, '-') <> '';
{% else %}
FROM labelled WHERE trim(shape, '-') <> '';

-- A common shape of ordinary size is a level, or a missing value. Only its outsized rows need a closer look.
DELETE FROM totals_candidates AS candidate
USING (
    SELECT shape, count(*) AS rows, median(abs(figure0)) AS usual, sum(figure0) AS total
    FROM totals_candidates
    GROUP BY shape
) AS alike, (
    SELECT avg(abs(figure0)) AS mean, median(abs(figure0)) AS usual, sum(figure0) AS total
    FROM labelled
    WHERE trim(shape, '-') = ''
) AS ordinary
WHERE candidate.shape = alike.shape
    AND alike.rows > CASE WHEN contains(alike.shape, 'x') THEN 5000 ELSE 200 END
    AND alike.usual <= 1.3 * ordinary.usual
    AND abs(alike.total - ordinary.total) > 1e-4 * abs(ordinary.total)
    AND coalesce(abs(candidate.figure0), 0) < 3 * ordinary.mean;
{% endif %}

SELECT shape FROM totals_candidates GROUP BY shape ORDER BY count(*), shape

-- name: running_sums
-- Each candidate with three lists of a count and the figures: its own, of the rows down to it, and of all rows.
WITH stretches AS (
    SELECT candidate.line, count(*) AS rows,
        {% for figure in figures %}
        coalesce(fsum(labelled.{{ figure }}), 0) AS {{ figure }},
        {% endfor %}
    FROM labelled ASOF LEFT JOIN totals_candidates AS candidate ON labelled.line <= candidate.line
    GROUP BY candidate.line
), running AS (
    SELECT line,
        [{% for key in ['rows'] + figures %}sum({{ key }}) OVER so_far, {% endfor %}]::DOUBLE[] AS down_to_here,
        [{% for key in ['rows'] + figures %}sum({{ key }}) OVER (), {% endfor %}]::DOUBLE[] AS whole_file
    FROM stretches
    WINDOW so_far AS (ORDER BY line NULLS LAST)
)
SELECT line, shape,
    regexp_matches(concat_ws(' | ', {{ labels | join(', ') }}, ''), {{ unmistakable | literal }}) AS is_unmistakable,
    [1, {{ figures | join(', ') }}]::DOUBLE[] AS this_row,
    down_to_here,
    whole_file
FROM totals_candidates JOIN running USING (line)
ORDER BY line

-- name: group_sums
-- For each candidate of one shape, the count and the sums of the ordinary rows that share its `group_labels`.
WITH groups AS (
    SELECT {% for label in group_labels %}{{ label }}, {% endfor +%}
        [count(*), {% for figure in figures %}coalesce(fsum({{ figure }}), 0), {% endfor %}]::DOUBLE[] AS sums
    FROM labelled ANTI JOIN totals_candidates USING (line)
    {{ 'GROUP BY ALL' if group_labels }}
)
SELECT candidate.line, groups.sums
FROM totals_candidates AS candidate
JOIN groups ON true
    {% for label, letter in group_labels.items() %}
    {% if letter == 'x' %}
    AND groups.{{ label }} = trim(regexp_replace(candidate.{{ label }}, {{ word | literal }}, ''), ' :-')
    {% else %}
    AND groups.{{ label }} = candidate.{{ label }}
    {% endif %}
    {% endfor %}
WHERE candidate.shape = {{ shape | literal }}

-- name: last_rows
-- The rows from `first_line` on, with their labels as written, their figures, and the sums of the rows above each.
WITH counted AS NOT MATERIALIZED (
    FROM stored.rows
    WHERE file = {{ number }} AND status IS DISTINCT FROM {{ Status.TOTALS_ROW }}
        {% if known_totals %}
        AND line NOT IN {{ listed(known_totals) }}
        {% endif %}
), earlier AS (
    SELECT count(*) AS rows,
        {% for key in numbers %}
        coalesce(sum({{ key }}), 0) AS {{ key }},
        {% endfor %}
    FROM counted
    WHERE line < {{ first_line }}
), written AS (
    SELECT line, [
        {% for column in file.labels %}
        trimmed(coalesce({{ read.text(column) }}, '')),
        {% endfor %}
    ]::VARCHAR[] AS labels
    FROM {{ file.view }}
    WHERE line >= {{ first_line }}
)
SELECT line, labels,
    [{% for key in numbers %}tail.{{ key }}, {% endfor %}]::DOUBLE[] AS figures,
    [
        {% for key in numbers %}
        earlier.{{ key }} + coalesce(sum(tail.{{ key }}) OVER above, 0),
        {% endfor %}
    ]::DOUBLE[] AS sums_above
FROM (FROM counted WHERE line >= {{ first_line }}) AS tail
JOIN written USING (line)
CROSS JOIN earlier
WINDOW above AS (ORDER BY line ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
ORDER BY line
