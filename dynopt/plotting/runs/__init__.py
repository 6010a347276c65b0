"""Plots of what `simulate` and `ensemble` return."""
