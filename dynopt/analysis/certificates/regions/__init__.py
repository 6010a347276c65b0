"""Regions of attraction: simulation proposes a Lyapunov function, and intervals prove it."""
