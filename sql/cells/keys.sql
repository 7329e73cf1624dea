-- Claims' keys that a spreadsheet or pandas has respelled: 1001.0 for 1001, or 870 for 0870.

-- name: any_unmatched
SELECT EXISTS (FROM claims.rows ANTI JOIN policies.rows USING (key) WHERE key IS NOT NULL) AS any_unmatched

-- name: respell
-- Make the table `respelled`: each key as `written` that fits no policy, with the one policy `key` of the same number.
{# Each part of a key that is a whole number loses its leading zeros and its decimals. #}
{% set key_as_number %}
    array_to_string(
        list_transform(string_split(key, ' | '), lambda part: regexp_replace(part, '^0*([0-9]+)([.,]0{1,2})?$', '\1')),
        ' | '
    )
{% endset %}
CREATE TEMPORARY TABLE respelled AS
WITH unmatched AS (
    SELECT DISTINCT key AS written, {{ key_as_number }} AS number
    FROM claims.rows ANTI JOIN policies.rows USING (key)
    WHERE {{ any_unmatched | literal }}  -- Saves the pass over the policies.
)
SELECT written, min(key) AS key
FROM unmatched JOIN (SELECT key, {{ key_as_number }} AS number FROM policies.rows) USING (number)
GROUP BY written
HAVING min(key) = max(key)

-- name: count_respelled
-- How many keys were respelled, and the first as an example.
SELECT count(*) AS keys, min(written) AS written, arg_min(key, written) AS key FROM respelled
