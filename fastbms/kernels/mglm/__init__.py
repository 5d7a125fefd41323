"""Kernels of the multivariate general linear model."""
