WITH found AS (
    SELECT source, file, line, 'no {{ weight }}' AS detail FROM entries WHERE bare AND status = {{ Status.KEPT | literal }}
)
{% include 'checks/examples.sql' %}
