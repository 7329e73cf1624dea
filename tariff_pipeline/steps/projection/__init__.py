"""From past claims and premiums to those of the period that the tariff is for: development, on-levelling, trend."""
