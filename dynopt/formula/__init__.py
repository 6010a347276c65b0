"""Text or SymPy in; derivatives, numeric kernels and interval enclosures out."""
