"""The SciPy, NumPy and compiled engines, and the schemes that they share."""
