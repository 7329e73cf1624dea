"""Forwards to `tariff_models.selection.controls`."""

from tariff_models.selection.controls import AVERAGE

__all__ = ["AVERAGE"]
