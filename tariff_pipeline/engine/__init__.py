"""Runs steps, stores what they make, and knows which results are still current. It knows no insurance."""
