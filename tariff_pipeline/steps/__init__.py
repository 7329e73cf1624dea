"""The work of a review as plain functions. Dagster assets and the command line both run these."""
