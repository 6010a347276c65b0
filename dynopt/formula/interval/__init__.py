"""The expression graph as rigorous enclosures."""
