"""Text or SymPy in; derivatives, numeric kernels and interval enclosures out.

Each part imports only from those after it: parse and symbolic; rewrite; interval; evaluate; operations;
derivatives and lowering; arrays; graph; table and interval_arithmetic.
"""

from dynopt.formula import operations as operations  # fills the table before any graph is built
