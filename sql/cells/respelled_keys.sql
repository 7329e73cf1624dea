{# Each part of a key that is a whole number, without its leading zeros and its decimals. #}
{% set as_number = "array_to_string(list_transform(string_split(key, ' | '), lambda part: regexp_replace(part, '^0*([0-9]+)([.,]0{1,2})?$', '\\1')), ' | ')" %}
CREATE TEMPORARY TABLE respelled AS
WITH unmatched AS (
    SELECT DISTINCT key AS written, {{ as_number }} AS number
    FROM claims.rows ANTI JOIN policies.rows USING (key)
    WHERE {{ any_unmatched | literal }}  -- Saves the pass over the policies.
)
SELECT written, min(key) AS key
FROM unmatched JOIN (SELECT key, {{ as_number }} AS number FROM policies.rows) USING (number)
GROUP BY written
HAVING min(key) = max(key)
