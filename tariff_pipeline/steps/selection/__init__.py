"""From the chosen model to the proposed tariff and its rate level."""
