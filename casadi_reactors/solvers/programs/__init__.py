"""Nonlinear programs, for IPOPT and fatrop."""
