"""What the proposal means for customers, and what the committee should know about it."""
