"""Plots of problems, of how well methods do on them, and of fits."""
