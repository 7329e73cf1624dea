"""From a triangle of claims as they were known to what they will come to."""

from tariff_models.development.model import Development, chain_ladder

__all__ = ["Development", "chain_ladder"]
