"""Explicit SIMD for Numba, which does not find it by itself across points or queries."""
