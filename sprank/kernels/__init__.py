"""The compiled kernels: weights, solvers, losses and their gradients. They see only arrays."""
