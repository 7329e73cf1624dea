"""From policy and claim files to a published tariff."""
