UPDATE stored.rows SET reason = 'it is labelled as a total, but is not the sum of other rows: remove it, or rename it'
WHERE file = {{ number }} AND line IN (SELECT unnest({{ lines | join(',') | literal }}.split(','))::BIGINT)
