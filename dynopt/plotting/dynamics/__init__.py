"""Plots of systems: their equilibria, cycles, attractors and basins."""
