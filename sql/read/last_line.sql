SELECT max(line) AS line FROM {{ view }}
