"""Roots of the algebraic and the steady-state equations."""
