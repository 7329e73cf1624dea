-- What a row's exposure counts for: 1, 0 or -1 times for each peril that it has, and for its policy.
-- A policy may have a row for each cover, or cancel one of them. Its years are those of its longest cover.
{% set policy = "key, year, CASE WHEN key IS NULL THEN (file, line) END" if keyed else 'file, line, year' %}
CREATE TABLE cover_shares AS
WITH shares AS (
    SELECT file, line, e.year, e.exposure, {{ 'e.key,' if keyed }}
        {% for owner in owners %}
        {% if dated and transactions %}(sign(coalesce(r.{{ owner }}premium, 0)) * CASE WHEN r.premium < 0 THEN -1 ELSE 1 END){% else %}1{% endif %}::TINYINT AS {{ owner }}share,
        coalesce(r.{{ owner }}passes, false)::TINYINT * {{ owner }}share AS {{ owner }}held,
        {% endfor %}
    FROM policy_entries AS e JOIN policies.rows AS r USING (file, line)
    WHERE e.status = {{ Status.KEPT | literal }}
), summed AS (
    SELECT *, [{% for owner in owners %}sum(exposure * {{ owner }}held) OVER policy, {% endfor %}] AS years,
        bool_or({% for owner in owners %}{{ owner }}held <> 0 OR {% endfor %}{{ dated and transactions }}) OVER policy AS has_cover
    FROM shares
    WINDOW policy AS (PARTITION BY {{ policy }})
)
SELECT file, line, year, {% for owner in owners %}{{ owner }}share, {% endfor %}
    CASE WHEN has_cover THEN [{% for owner in owners %}{{ owner }}held, {% endfor %}][list_position(years, list_max(years))] ELSE 1 END AS share,
    exposure::DOUBLE * (1 - share) AS surplus
FROM summed;

SELECT year, kahan_sum(surplus) AS surplus FROM cover_shares GROUP BY year
