SELECT count(DISTINCT hash({{ factors | join(', ') }})) AS cells FROM policy_entries WHERE status = {{ Status.KEPT | literal }}
