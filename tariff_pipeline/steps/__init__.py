"""The work of a review as plain functions, each of a `Context`. `outline.py` lists them in order."""
