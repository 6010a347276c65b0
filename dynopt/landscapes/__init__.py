"""Penalties and couplings: the functions that methods descend."""
