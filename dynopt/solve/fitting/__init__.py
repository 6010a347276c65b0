"""Fit a formula, a flow or a map to measurements."""
