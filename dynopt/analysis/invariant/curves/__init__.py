"""How any curve of solutions is followed, and how its bifurcations are detected."""
