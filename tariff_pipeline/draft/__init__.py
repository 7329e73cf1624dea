"""`tariff init`: a draft review file from a sample of the data."""
