"""Fit the models, score them on held-out data, and rank the subdivisions."""
