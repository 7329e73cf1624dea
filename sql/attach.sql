ATTACH {{ path | literal }} AS {{ alias | name }} (TYPE duckdb{{ ', READ_ONLY' if read_only else ", STORAGE_VERSION 'latest'" }})
