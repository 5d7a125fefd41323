"""Kernels of the t-tests."""
