"""Problem files, their reports, and sweeps."""
