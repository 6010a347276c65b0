"""The way in: text and SymPy become the expression graph."""
