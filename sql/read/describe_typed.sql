DESCRIBE FROM {% include 'read/typed_source.sql' %}
