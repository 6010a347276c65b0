"""The optimisation methods, one to a file."""
