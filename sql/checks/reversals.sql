SELECT count(*) AS rows FROM policies.rows WHERE status IS NULL AND {{ sign }} < 0
