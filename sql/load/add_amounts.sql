UPDATE stored.rows
SET claim_amount = {% for key in amounts %}coalesce({{ key }}, 0){{ ' + ' if not loop.last }}{% endfor %}

WHERE coalesce({{ amounts | join(', ') }}) IS NOT NULL
