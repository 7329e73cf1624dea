"""From the text in a column to numbers, dates, levels and derived columns."""
