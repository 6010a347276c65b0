"""The two searches that move a simplex: Nelder and Mead's, and the noisy search."""
