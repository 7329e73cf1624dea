SET VARIABLE terms_{{ number }} = (SELECT list(value ORDER BY position) FROM terms)
