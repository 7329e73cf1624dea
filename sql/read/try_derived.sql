{% include 'read/derived.sql' %}

SELECT max(hash(derived{{ expressions | length - 1 }})) FROM step{{ expressions | length + 1 }}
