"""Kernels of the general linear model."""
