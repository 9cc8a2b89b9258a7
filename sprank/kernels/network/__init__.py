"""The kernels for one graph and many queries. Here the SIMD lanes are queries."""
