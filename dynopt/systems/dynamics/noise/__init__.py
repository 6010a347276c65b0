"""Flows and maps with noise: how it is read, run and reported."""
