"""Non-life rating models on cells of experience. No files, no Dagster, no DuckDB.

Sum a table to cells with `Cells.from_frame`, and fit them with a method such as `marginal_totals` or `gam`. Then
score the fit with `validate`, apply the actuary's rules with `select`, and see who pays more with `rate_impact`.
"""

import lazy_loader

__version__ = "0.3.0"

# The exported names are listed in __init__.pyi. Each is imported on first use, so that checking a review file does
# not wait for pandas and SciPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
