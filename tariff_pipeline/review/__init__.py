"""The review file: what an actuary says once about a portfolio."""

from tariff_pipeline.review.loading import load_review
from tariff_pipeline.review.schema import Review

__all__ = ["Review", "load_review"]
