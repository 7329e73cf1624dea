-- The digits before and after the point, of a column of numbers as text. NaN and infinity fit no decimal.
SELECT coalesce(max(CASE WHEN regexp_full_match(text, '-?\d*\.?\d*') THEN length(ltrim(split_part(text, '.', 1), '-')) ELSE 99 END), 1) AS whole,
    coalesce(max(length(rtrim(split_part(text, '.', 2), '0'))), 0) AS decimals
FROM (SELECT {{ column | name }} AS text FROM {% include 'read/typed_source.sql' %})
WHERE text IS NOT NULL
