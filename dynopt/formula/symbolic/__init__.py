"""The way out: the expression graph as SymPy objects, text and LaTeX."""
