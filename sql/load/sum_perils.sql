{% for key in keys %}
ALTER TABLE stored.rows ADD COLUMN {{ key }} DOUBLE;
UPDATE stored.rows SET {{ key }} = {% for peril in perils %}coalesce({{ peril.owner }}{{ key }}, 0){{ ' + ' if not loop.last }}{% endfor %};
{% endfor %}
