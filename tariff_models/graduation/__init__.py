"""The smoothed and shrunk tariff, `gam`. Start with model.py."""
