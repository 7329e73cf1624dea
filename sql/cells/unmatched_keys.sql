SELECT EXISTS (FROM claims.rows ANTI JOIN policies.rows USING (key) WHERE key IS NOT NULL) AS found
