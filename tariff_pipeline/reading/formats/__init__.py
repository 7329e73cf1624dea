"""One reader for each kind of file. Each gives a `Table`: a header, and chosen columns as a DuckDB view."""
