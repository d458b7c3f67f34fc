"""The best way to run a plant."""
