"""Tuning: the gains that make a closed loop best over a set of scenarios."""
