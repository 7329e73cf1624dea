"""Dagster: assets, schedules, the instance, and runs from the command line."""
