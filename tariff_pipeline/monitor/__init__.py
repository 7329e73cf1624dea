"""Watch a published tariff between reviews. Start with look.py."""
