"""An additive tariff with one product term for the interaction, and tests of whether it is needed."""
