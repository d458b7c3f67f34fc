"""Optimal control: the best course of a plant's inputs in time."""
