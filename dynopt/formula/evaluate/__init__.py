"""The expression graph as floating-point numbers."""
