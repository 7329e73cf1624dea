SELECT {% for key in numbers %}coalesce(max(abs({{ key }})), 0) AS {{ key }}, {% endfor %} 0 AS nothing FROM {{ table }}.rows
