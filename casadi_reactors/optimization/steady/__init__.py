"""The best steady state."""
