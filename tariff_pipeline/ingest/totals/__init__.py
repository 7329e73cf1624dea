"""Find and mark the rows of a file that hold totals. Counted as policies, they would double the portfolio.

`rule.py` says what a totals row is, from the signs that it shows. `candidates.py` and `sums.py` read the signs of the
rows that are labelled like totals, and `last_rows.py` those of the file's last rows, whatever their labels.
"""

from tariff_pipeline.ingest.totals.marking import mark_totals
from tariff_pipeline.ingest.totals.rule import TOTAL

__all__ = ["TOTAL", "mark_totals"]
