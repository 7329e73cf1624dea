"""A simulated motor insurer whose true costs are known, and the demo that reviews it."""

from tariff_pipeline.demo.folder import DEFAULT_FOLDER, REVIEW, ensure_demo
from tariff_pipeline.demo.insurer import Insurer, simulate
from tariff_pipeline.demo.portfolio import YEARS, synthetic_portfolio
from tariff_pipeline.demo.truth import AGE_BANDS, BASE_FREQUENCY, CURVES, POWER_BANDS, TRUTH, true_relativities

__all__ = [
    "AGE_BANDS",
    "BASE_FREQUENCY",
    "CURVES",
    "DEFAULT_FOLDER",
    "POWER_BANDS",
    "REVIEW",
    "TRUTH",
    "YEARS",
    "Insurer",
    "ensure_demo",
    "simulate",
    "synthetic_portfolio",
    "true_relativities",
]
