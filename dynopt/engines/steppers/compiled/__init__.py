"""The compiled engine: Numba and LLVM code that steps a pack of runs at once."""
