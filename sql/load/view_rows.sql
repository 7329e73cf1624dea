CREATE VIEW all_rows AS
{% for file in files %}
{% set number = loop.index0 %}
({% include 'load/rows.sql' %}) {{ 'UNION ALL' if not loop.last }}
{% endfor %}
