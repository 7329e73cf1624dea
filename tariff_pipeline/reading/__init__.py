"""Files as people save them, made into DuckDB relations of values that can be trusted."""
