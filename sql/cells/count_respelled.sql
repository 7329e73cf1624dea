SELECT count(*) AS keys, min(written) AS written, arg_min(key, written) AS key FROM respelled
