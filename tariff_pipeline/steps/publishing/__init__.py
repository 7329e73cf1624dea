"""Publishing the tariff, and copying it to where others read it."""
