"""Files as people save them, made into DuckDB relations of values that can be trusted.

Imports run one way. `sources` finds a review's files, `remote` fetches those that are elsewhere, and `formats` opens
them. `values` reads the columns of what `formats` has opened.
"""
