"""Equilibria and orbits, followed as parameters change."""
