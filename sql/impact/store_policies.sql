-- Write what each policy pays, with the file and the line of its first row. `place` is (source, file, line).
COPY (
    SELECT key, {{ files | literal }}[place[1] + 1][place[2] + 1] AS file, place[3] AS line,
        weight, current_premium, previous_tariff, proposed
    FROM policy_changes
    ORDER BY place
) TO {{ path | literal }} (
    FORMAT parquet,
    KV_METADATA {'tariff.format_version': '{{ format }}', 'tariff.origin': {{ origin | literal }}}
)
