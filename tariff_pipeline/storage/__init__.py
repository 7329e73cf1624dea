"""Outputs on disk: whole or absent, and each traceable to its inputs."""
