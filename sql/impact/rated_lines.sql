-- The table `previous_rates`, kept for a later step in the attached file `rated_lines`.

-- name: store
CREATE TABLE rated_lines.previous_rates AS FROM previous_rates;
CHECKPOINT rated_lines;
DETACH rated_lines

-- name: use
CREATE VIEW previous_rates AS FROM rated_lines.previous_rates
