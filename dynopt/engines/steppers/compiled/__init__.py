"""The compiled engine: LLVM code that steps a pack of runs at once."""
