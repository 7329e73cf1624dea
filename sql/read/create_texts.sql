CREATE TYPE {{ type }} AS ENUM (SELECT unnest({{ texts | literal }}))
