"""The insurer's own rate manual, read as a tariff like ours."""
