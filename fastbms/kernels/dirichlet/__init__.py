"""Kernels of the Dirichlet distribution."""
