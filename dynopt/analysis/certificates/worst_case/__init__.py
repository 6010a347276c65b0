"""Rates that hold for every smooth, strongly convex objective."""
