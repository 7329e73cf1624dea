"""From source files to cells. Only DuckDB touches the rows."""
