"""Equilibria, and what their linearisation says."""
