"""A review as a graph of steps: which steps it has, for which year, and how one of them is run."""
