SELECT DISTINCT {{ 'year(first_day)' if dated and table == 'policies' else 'year' }} AS found FROM {{ table }}.rows WHERE found IS NOT NULL ORDER BY 1
