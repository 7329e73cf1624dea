"""Keeps `Rules` importable from the module that defined it in earlier releases."""

from tariff_models.selection.rules import Rules

__all__ = ["Rules"]
