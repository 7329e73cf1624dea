-- Each row has its line, so their order need not be kept.
SET preserve_insertion_order = false;
{{ 'INSERT INTO stored.rows' if number else 'CREATE TABLE stored.rows AS' }}
{% include 'load/rows.sql' %}
