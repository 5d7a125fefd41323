"""Kernels of random-effects model selection."""
