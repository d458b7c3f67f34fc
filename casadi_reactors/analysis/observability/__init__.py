"""Which states the sensors can tell."""
