"""Proofs of convergence: from where, and how fast at worst."""
