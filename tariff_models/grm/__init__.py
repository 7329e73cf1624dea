"""Generalized rating models (Fels, 1999): an additive base times multiplicative surcharges.

Start with model.py, which fits one model, and search.py, which chooses among many. As in the paper, y is a cell's
observed rate, w its weight, f its fitted rate, and v the dispersion.
"""
