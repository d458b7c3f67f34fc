"""Figures of tables, in one style. Nothing here knows a plant."""
