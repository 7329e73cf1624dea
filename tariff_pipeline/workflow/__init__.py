"""Ties a review to the engine: the function for each step, how one step is run, and which year is reviewed."""
