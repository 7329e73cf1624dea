"""Generalized rating models (Fels, 1999): an additive base times multiplicative surcharges."""
