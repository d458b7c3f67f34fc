"""Blocks as a computer runs them: at sampling instants, in a simulation or as C."""
