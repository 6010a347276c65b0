"""Numerical methods that know nothing of problems or systems."""
