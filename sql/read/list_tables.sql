SELECT table_schema, table_name, table_type = 'VIEW' FROM information_schema.tables WHERE table_catalog = {{ alias | literal }} ORDER BY ALL
