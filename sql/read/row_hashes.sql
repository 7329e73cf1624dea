-- Sums do not depend on the order of the rows, and MD5 does not depend on DuckDB's version.
SELECT count(*) AS rows, sum((own >> 64)::HUGEINT)::VARCHAR AS high, sum((own & 18446744073709551615::UHUGEINT)::HUGEINT)::VARCHAR AS low
FROM (SELECT md5_number(row(*COLUMNS(*))::VARCHAR)::UHUGEINT AS own FROM {% include 'read/typed_source.sql' %})
