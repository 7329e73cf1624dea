-- Each policy's claims in the latest year, and what a tariff that had not seen them would have charged.
COPY (
    SELECT {{ 'key' if keyed else 'NULL::VARCHAR AS key' }}, CASE WHEN key IS NULL THEN (file::BIGINT << 40) + line END AS own_line,
        kahan_sum(coalesce({{ weight_name }}, 0)::DOUBLE * rate) AS charged,
        kahan_sum((coalesce({{ claims_name }}, 0){{ ' - coalesce(excess, 0)' if capped }})::DOUBLE) * {{ adjusted | literal }} AS claims
    FROM entries JOIN held_out_rates USING ({{ factors | join(', ') }}, fold)
    WHERE status = {{ Status.KEPT | literal }} AND year = {{ latest }}
    GROUP BY ALL
) TO {{ path | literal }} (FORMAT parquet)
