{% macro paid(premium) %}({% for column, factor in premium.items() %}{{ column }} * {{ factor | literal }}{{ ' + ' if not loop.last }}{% endfor %}){% endmacro %}
