"""Sparse Jacobians. Their products run in JAX, and their factorizations on the host."""
