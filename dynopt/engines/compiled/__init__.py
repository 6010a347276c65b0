"""The compiled engine: Numba steppers over SIMD lanes, and right-hand sides compiled by LLVM."""
