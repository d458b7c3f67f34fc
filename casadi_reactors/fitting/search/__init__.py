"""From the first guess to the best minimum."""
