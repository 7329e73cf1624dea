"""Forwards to `tariff_models.selection.classes`."""

from tariff_models.selection.classes import collapsed

__all__ = ["collapsed"]
