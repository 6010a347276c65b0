"""Cycles: first guesses, their defining systems, and their multipliers."""
