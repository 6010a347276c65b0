"""Descents to a point that meets the first-order conditions."""
