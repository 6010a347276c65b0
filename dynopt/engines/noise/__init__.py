"""Runs with noise: a step is one formula in the state and some draws, and an engine repeats it."""
