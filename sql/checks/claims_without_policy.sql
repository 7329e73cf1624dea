WITH found AS (SELECT 1 AS source, file, line, reason AS detail FROM claim_entries WHERE without_policy)
{% include 'checks/examples.sql' %}
