"""The defining systems of equilibria and of their bifurcations."""
